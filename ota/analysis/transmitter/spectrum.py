"""The spectrum of the slots over the whole recorded band, with occupied bandwidth and ACLR."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ota.analysis.transmitter.pilots import ratio
from ota.arrays import Complex, Real
from ota.nr.channel_bandwidth import ChannelBandwidth

OCCUPIED_SHARE = 0.99
MAX_SHOWN = 1024


class Spectrum:
    """Welch's method with a Hann window. Frequencies count from the carrier.

    Segments overlap by two thirds, which weighs all samples alike, and they run on across slots. So the
    steps between symbols, which make most of a plain waveform's ACLR, count as often as they occur.
    """

    def __init__(self, chains: int, rate_hz: float, scs_hz: float, carrier_hz: float) -> None:
        self._hop = scipy.fft.next_fast_len(int(0.6 * rate_hz / scs_hz))
        size = 3 * self._hop
        window = np.sin(np.pi * np.arange(size) / size) ** 2
        self._window = (window / np.sqrt(size * (window**2).sum())).astype(np.float32)
        self._sums, self._segments = np.zeros((chains, size)), 0
        self._held = np.zeros((chains, 0), np.complex64)
        self._bin_hz, self._carrier_hz = rate_hz / size, carrier_hz
        self._edges_hz = (np.arange(size + 1) - size // 2 - 0.5) * self._bin_hz - carrier_hz
        self._rate_hz = rate_hz

    def add(self, samples: Complex, follows: bool) -> None:
        """`follows` says that no sample lies between these and the last."""
        held = np.concatenate([self._held, samples], axis=1) if follows else samples
        if held.shape[1] >= len(self._window):
            segments = sliding_window_view(held, len(self._window), axis=1)[:, :: self._hop]
            self._sums += (np.abs(scipy.fft.fft(segments * self._window, overwrite_x=True)) ** 2).sum(axis=1)
            self._segments += segments.shape[1]
            held = held[:, segments.shape[1] * self._hop :]
        self._held = held

    @property
    def _powers(self) -> Real:
        return np.fft.fftshift(self._sums, axes=1) / max(self._segments, 1)

    def rate_for(self, reach_hz: float) -> float:
        """Return the sample rate that holds this much on both sides of the carrier."""
        return 2 * (reach_hz + abs(self._carrier_hz))

    def power(self, centre_hz: float, width_hz: float) -> Real:
        """Return each chain's power in a rectangle, or NaN if some of it was not recorded."""
        low, high = centre_hz - width_hz / 2, centre_hz + width_hz / 2
        if max(abs(low + self._carrier_hz), abs(high + self._carrier_hz)) > self._rate_hz / 2:
            return np.full(len(self._sums), np.nan)
        return self._powers @ np.diff(np.clip(self._edges_hz, low, high)) / self._bin_hz

    def aclr(self, channel: ChannelBandwidth, steps: int = 1) -> Real:
        """Return the power ratios to the channels `steps` below and above, [chain, 2]."""
        beside = [self.power(side * steps * channel.hertz, channel.adjacent_hz) for side in (-1, 1)]
        return ratio(self.power(0, channel.assigned_hz), np.array(beside)).T

    def occupied_hz(self, channel: ChannelBandwidth) -> Real:
        """Return the width that leaves 0.5% of the power on each side, within twice the channel's span."""
        if self.rate_for(channel.hertz / 2) > self._rate_hz:
            return np.full(len(self._sums), np.nan)
        inside = np.diff(np.clip(self._edges_hz, -channel.hertz, channel.hertz)) / self._bin_hz
        totals = np.cumsum(np.pad(self._powers * inside, ((0, 0), (1, 0))), axis=1)
        shares = np.array([1 - OCCUPIED_SHARE, 1 + OCCUPIED_SHARE]) / 2
        return np.array([np.ptp(np.interp(shares * total[-1], total, self._edges_hz)) for total in totals])

    def density(self) -> tuple[Real, Real]:
        """Return frequencies, and the power in a hertz at each, [chain, frequency]."""
        group = -(-len(self._window) // MAX_SHOWN)
        count = len(self._window) // group * group
        middles = (self._edges_hz[:count] + self._bin_hz / 2).reshape(-1, group).mean(axis=1)
        powers = self._powers[:, :count].reshape(len(self._sums), -1, group).mean(axis=2)
        return middles, powers / self._bin_hz

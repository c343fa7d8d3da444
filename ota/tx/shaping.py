"""Symbol windowing and the channel filter, which confine a waveform's spectrum."""

import math

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real
from ota.nr.channel_bandwidth import ChannelBandwidth, channel_bandwidth
from ota.plan.frame import Plan

STOPBAND_DB = 50.0
"""It comes on top of plain OFDM's own ACLR, and leaves 0.05 dB of ripple in the passband."""


def channel_of(plan: Plan) -> ChannelBandwidth:
    ofdm, experiment = plan.ofdm, plan.experiment
    uplink = experiment.link == "uplink"
    return channel_bandwidth(
        ofdm.scs_khz, ofdm.prbs, uplink, experiment.carrier.frequency_hz, ofdm.extended_cp
    )


class Shaper:
    """Shapes a slot, given the symbols next to it. It adds no delay."""

    def __init__(self, plan: Plan) -> None:
        self._ofdm, keys = plan.ofdm, plan.experiment.transmitter
        width = keys.window_ns * 1e-9 * plan.ofdm.sample_rate_hz
        self._offsets = np.arange(-math.ceil(width / 2), math.ceil(width / 2))
        position = np.clip((self._offsets + 0.5) / max(width, 1e-9), -0.5, 0.5)
        self._rise = (0.5 + 0.5 * np.sin(np.pi * position)).astype(np.float32)
        self.context = plan.ofdm.fft_size + plan.ofdm.short_cp
        """Samples wanted on each side of a slot."""
        self._size = scipy.fft.next_fast_len(int(plan.ofdm.slot_lengths.max()) + 2 * self.context)
        self._response = self._filter(channel_of(plan)) if keys.filter else None

    def shape(self, slot: int, before: Complex, samples: Complex, after: Complex) -> Complex:
        """`before` is the end of the last slot and `after` the start of the next, all [antenna, sample]."""
        joined, size = np.concatenate([before, samples, after], axis=1), self._ofdm.fft_size
        ends = self.context + np.array([0, *self._ofdm.body_starts[slot] + size])
        # Around a boundary, each of the two symbols goes on as its own cyclic extension.
        places, late = ends[:, None] + self._offsets, self._offsets >= 0
        ending, beginning = joined[:, places - size * late], joined[:, places + size * ~late]
        joined[:, places] = ending + self._rise * (beginning - ending)
        if self._response is not None:
            joined = scipy.fft.ifft(scipy.fft.fft(joined, self._size) * self._response, overwrite_x=True)
        return np.ascontiguousarray(joined[:, self.context : self.context + samples.shape[1]])

    def _filter(self, channel: ChannelBandwidth) -> Real:
        """Return the response of a Kaiser low-pass, flat over the carrier and shut at the channel's edge."""
        ofdm = self._ofdm
        passband = ofdm.subcarriers / 2 / ofdm.fft_size
        stopband = channel.hertz / 2 / ofdm.sample_rate_hz
        reach = math.ceil((STOPBAND_DB - 8) / (2.285 * 2 * np.pi * (stopband - passband)) / 2)
        time = np.arange(-reach, reach + 1)
        window = np.kaiser(len(time), 0.5842 * (STOPBAND_DB - 21) ** 0.4 + 0.07886 * (STOPBAND_DB - 21))
        width = min(passband + stopband, 1)
        taps = np.zeros(self._size)
        taps[time] = width * np.sinc(width * time) * window
        return scipy.fft.fft(taps).real.astype(np.float32)

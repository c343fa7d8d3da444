"""CP correlation, r = E[y(n + N) y*(n)], over all that was received or over our own resources alone."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.fft

from ota.arrays import Index, Real
from ota.plan.frame import Plan
from ota.rx.frontend import Alignment, Grids, correlated_prefix

_MOST_SLOTS = 16
"""Of a batch, since filtering them costs more than receiving them."""
_EDGE_SHARE, _NOTCH_SUBCARRIERS = 0.2, 3.0
"""The filter's roll-off, as a share of a band's width, and half the width of its notch at DC."""
_BIAS_OF_ONE_PRB = 0.05
"""In subcarriers. A filter that narrow is longer than the CP, and lets the data bias the correlation."""


class PrefixSums(NamedTuple):
    """Sums over slots of each one's means."""

    product: complex
    """Its phase is 2π / scs times the CFO that the demodulator left."""
    stray: complex
    """The same half a symbol earlier, where only tones correlate."""
    power: float
    samples: float
    """How many independent ones went in."""


class PrefixCorrelator:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._ofdm = plan, plan.ofdm
        grants = (grant for slot in range(len(plan.slots)) for grant in plan.received_grants(slot))
        layouts = {grant.layout for grant in grants}
        prbs = {prb for layout in layouts for part in layout.parts for prb in part.subcarriers[::12]}
        self.occupied = 12 * len(prbs) / plan.ofdm.fft_size
        """The share of the FFT's bins that the signal fills."""
        self.in_band_bias_hz = _BIAS_OF_ONE_PRB * plan.ofdm.scs_hz / len(prbs) ** 2

    def wideband(self, grids: Grids, places: Index) -> PrefixSums:
        """Return what the demodulator summed on its way, which includes every other transmitter."""
        return PrefixSums(
            complex(grids.prefix_products[places].sum()),
            complex(grids.stray_products[places].sum()),
            float(grids.powers[places].mean(axis=1).sum()),
            len(places) * grids.compared * self.occupied,
        )

    def in_band(self, grids: Grids, alignment: Alignment, places: Index) -> PrefixSums:
        """Return the correlation on our own symbols, of samples filtered to our own PRBs."""
        ofdm, windows, size = self._ofdm, grids.windows, self._ofdm.fft_size
        within = np.arange(*correlated_prefix(ofdm, alignment.backoff))
        sums, samples = np.zeros(3, np.complex128), 0.0
        for place in places[:_MOST_SLOTS].tolist():
            first = max(int(windows.starts[place, 0] + min(within[0], 0)) - ofdm.short_cp, 0)
            own = windows.samples[:, first : windows.starts[place, -1] + size + ofdm.short_cp]
            spectrum = scipy.fft.fft(own - windows.dc[:, None], scipy.fft.next_fast_len(own.shape[1]))
            frequencies = scipy.fft.fftfreq(spectrum.shape[1], 1 / size) - alignment.cfo_hz / ofdm.scs_hz
            for symbols, used in self._bands(int(alignment.slots[place])):
                gains = _passband(used, frequencies)
                filtered = scipy.fft.ifft(spectrum * gains.astype(np.float32))
                prefixes = windows.starts[place, symbols, None] - first + within
                early, late = filtered[:, prefixes], filtered[:, prefixes + size]
                middle = prefixes[prefixes[:, 0] >= size // 2] + size // 2
                stray = np.vdot(filtered[:, middle - size], filtered[:, middle])
                power = (np.vdot(early, early) + np.vdot(late, late)) / 2
                passed = float(np.mean(gains**2)) * size / sum(used)
                per_slot = len(own) * ofdm.symbols_per_slot * len(within) * passed
                sums += np.array([np.vdot(early, late), stray, power]) / per_slot
                samples += early.size * max(float(np.mean(gains**2)), 1 / len(within))
        sums *= max(len(places) / _MOST_SLOTS, 1)
        turn = np.exp(-2j * np.pi * alignment.cfo_hz / ofdm.scs_hz)
        return PrefixSums(sums[0] * turn, sums[1] * turn, float(sums[2].real), samples)

    def _bands(self, slot: int) -> list[tuple[list[int], list[bool]]]:
        """Return each run of symbols with the same PRBs, and which subcarriers those are."""
        used = np.zeros((self._ofdm.symbols_per_slot, self._ofdm.subcarriers), bool)
        for part in (part for grant in self._plan.received_grants(slot) for part in grant.layout.parts):
            used[part.symbols.start : part.symbols.stop, part.subcarriers.start : part.subcarriers.stop] = (
                True
            )
        runs = groupby(range(len(used)), lambda symbol: used[symbol].tolist())
        return [(list(symbols), row) for row, symbols in runs if any(row)]


def _passband(used: list[bool], frequencies: Real) -> Real:
    """Return the gain at frequencies in subcarriers from the carrier's centre. Soft edges keep it short."""
    gains = np.zeros(len(frequencies))
    edges = np.flatnonzero(np.diff(used, prepend=False, append=False)) - len(used) // 2 - 0.5
    for low, high in edges.reshape(-1, 2).tolist():
        inside = np.minimum(frequencies - low, high - frequencies) / (_EDGE_SHARE * (high - low))
        gains += np.clip(inside, 0, 1)
    gains *= np.minimum(np.abs(frequencies) / _NOTCH_SUBCARRIERS, 1)
    return np.asarray(gains**2 * (3 - 2 * gains))

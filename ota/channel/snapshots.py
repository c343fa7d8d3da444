"""A run's channel estimates on one axis of delay, for sounding and for replay.

Each estimate refers to its slot's own first sample, which moves with the clocks and in whole samples.
"""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.nr.modulation import shaping_response
from ota.nr.ofdm import Numerology
from ota.plan.frame import Plan


@dataclass(frozen=True, eq=False)
class Snapshots:
    """When the estimates were made. Each array is [slot kept]."""

    ofdm: Numerology
    slots: Index
    starts: Index
    delays_s: Real
    """From `mean_delay_s`."""
    captures: Index
    """Timing and phase are continuous only while this stays the same."""

    def unbroken(self) -> Index:
        """Number the stretches with neither a new capture nor a jump of over a cyclic prefix."""
        steps, gaps = np.diff(self._arrivals_s()), np.diff(self.starts)
        same = np.diff(self.captures) == 0
        drift = np.median(steps[same] / gaps[same]) if same.any() else 0.0
        jumped = np.abs(steps - drift * gaps) > self.ofdm.short_cp / self.ofdm.sample_rate_hz
        return np.r_[0, np.cumsum(~same | jumped)]

    def counts(self) -> Index:
        """Return the slots that have passed since the first, but for pauses."""
        gaps = np.diff(self.starts) * self.ofdm.slots_per_frame / self.ofdm.frame_samples
        return np.r_[0, np.cumsum(np.rint(gaps).astype(int).clip(1))]

    def aligned(self, h: Complex, subcarriers: Index) -> Complex:
        """Return h[slot kept, ..., subcarrier] without the clocks' drift, each stretch centred on delay 0."""
        stretches, arrivals = self.unbroken(), self._arrivals_s()
        frequencies = (subcarriers - self.ofdm.subcarriers // 2) * float(self.ofdm.scs_hz)

        def centred(values: np.ndarray) -> Real:
            return np.asarray(values - (np.bincount(stretches, values) / np.bincount(stretches))[stretches])

        counts = centred(self.counts())
        drift = float(counts @ arrivals) / max(float(counts @ counts), 1e-9)
        later_s = centred(arrivals) - drift * counts - self.delays_s
        turns = np.exp(-2j * np.pi * np.outer(later_s, frequencies)).astype(np.complex64)
        return h * turns.reshape(len(h), *[1] * (h.ndim - 2), -1)

    def _arrivals_s(self) -> Real:
        """Return the mean delay against slots that follow each other at the nominal rate."""
        offsets = np.unwrap(self.starts - self.ofdm.slot_starts[self.slots], period=self.ofdm.frame_samples)
        return np.asarray((offsets - offsets[0]) / self.ofdm.sample_rate_hz + self.delays_s)


def shaping_gains(plan: Plan) -> Complex:
    """Return the spectral shaping of pi/2-BPSK, which estimates include, [layer received, subcarrier]."""
    gains = np.ones((len(plan.received_layers), plan.ofdm.subcarriers), np.complex64)
    for row, layer in zip(gains, plan.received_layers, strict=True):
        if taps := plan.ues[layer.ue].shaping:
            for band in {
                part.subcarriers for grant in plan.grants_of(layer.ue) for part in grant.layout.parts
            }:
                row[band] = shaping_response(taps, len(band))
    return gains


def mean_delay_s(h: Complex, step_hz: float) -> float:
    """Return the mean delay in h[..., subcarrier], whose subcarriers are evenly spaced or NaN."""
    known = np.nan_to_num(h)
    return float(np.angle(np.vdot(known[..., 1:], known[..., :-1])) / (2 * np.pi * step_hz))

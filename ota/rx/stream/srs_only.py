"""Following UEs that send nothing but their SRS. Each slot that holds one gives a result."""

import numpy as np

from ota.arrays import Real
from ota.plan.frame import Plan
from ota.plan.sounded import sounded_view
from ota.rx.frontend import Alignment, Demodulator
from ota.rx.result import SlotDetail, SlotResult, Sounding, StreamReport
from ota.rx.slot.detail import grid_power
from ota.rx.slot.sounder import Sounder
from ota.rx.stream.buffer import SampleBuffer
from ota.rx.stream.ledger import Ledger
from ota.rx.sync.srs_search import SrsLock, SrsSearch

_MEMORY = 0.8
"""Of the CP correlation and the delay profile, from one SRS to the next."""
_MOST_LAG = 3
"""Samples by which the timing may move between two, beside what the sample clocks drift."""
_MOST_DRIFT = 100e-6
_SAME_TIMING = 0.5
"""The least correlation with the remembered profile."""


class SrsFollower:
    """Takes the place of a `Synchronizer`."""

    def __init__(self, plan: Plan, antennas: int) -> None:
        self._plan, self._ofdm = plan, plan.ofdm
        self._search, self._sounder = SrsSearch(plan), Sounder(plan, antennas)
        self._demodulator = Demodulator(plan.ofdm, antennas, 1)
        self._slot_samples = int(plan.ofdm.slot_lengths.max())
        self._span = plan.ofdm.frame_samples + self._slot_samples
        self.buffer = SampleBuffer(antennas, self._span + 4 * self._slot_samples)
        self._ledger = Ledger(sounded_view(plan), on_air_from_start=False)
        self._next: SrsLock | None = None
        self._most_lag = _MOST_LAG
        self._from = self.newest_needed = self._reported = 0
        self._product, self._profile, self._offset = 0j, np.zeros(0), 0

    @property
    def locked(self) -> bool:
        return self._next is not None

    @property
    def slots_lost(self) -> int:
        return self._ledger.slots_lost

    @property
    def oldest_needed(self) -> int:
        return (self._next.start_sample if self._next else self._from) - self._slot_samples

    def report(self) -> StreamReport:
        return self._ledger.report()

    def resume(self, start: int, keep_timing: bool) -> None:
        self.buffer.restart(start)
        self._ledger.resume(start, keep_timing=False, slots_in_gap=0)
        self._next, self._from, self.newest_needed = None, start, start

    def advance(self, at_end: bool) -> list[SlotResult]:
        results: list[SlotResult] = []
        while True:
            if lock := self._next:
                self.newest_needed = lock.start_sample + self._slot_samples + self._ofdm.short_cp
                if self.buffer.end < self.newest_needed - 2 * self._ofdm.short_cp * at_end:
                    return results
                results += self._receive(lock)
                continue
            self.newest_needed = self._from + self._span
            if self.buffer.end < (self._from + self._ofdm.fft_size if at_end else self.newest_needed):
                return results
            samples = self.buffer.copy(self._from, min(self.newest_needed, self.buffer.end))
            self._next = self._search.find(samples, self._from)
            self._from += self._ofdm.frame_samples * (self._next is None)
            self._product, self._profile, self._offset = 0j, np.zeros(0), 0
            self._sounder.forget()

    def _receive(self, lock: SrsLock) -> list[SlotResult]:
        """Return the result of the slot that is due; without one, the search begins again after it."""
        ofdm, margin, slot = self._ofdm, self._ofdm.short_cp, lock.slot
        origin = lock.start_sample - margin
        samples = self.buffer.copy(origin, origin + self._slot_samples + 3 * margin)
        self._from, self._next = lock.start_sample + self._slot_samples, None
        if not np.isfinite(samples).all():
            return []
        dc = self._dc(samples, slot, margin)
        centred = samples - dc[:, None]
        if (lag := self._lag(self._search.profile(centred, slot, margin, lock.cfo_hz))) is None:
            return []
        self._product = _MEMORY * self._product + self._search.prefix_product(centred, slot, margin + lag)
        turn = np.angle(self._product * np.exp(-2j * np.pi * lock.cfo_hz / ofdm.scs_hz))
        start, cfo_hz = lock.start_sample + lag, lock.cfo_hz + float(turn) / (2 * np.pi) * ofdm.scs_hz
        alignment = Alignment(np.array([slot]), np.array([float(start)]), cfo_hz, backoff=margin // 4)
        grids = self._demodulator.demodulate(samples, origin, alignment, dc)
        self._offset += lag
        result = self._result(self._sounder.sound(grids.windows, alignment), grid_power(grids.values[0]))
        self._ledger.add(result)
        following = min(self._search.slots, key=lambda other: (other - slot - 1) % ofdm.slots_per_frame)
        step = int(ofdm.slot_starts[following] - ofdm.slot_starts[slot] - 1) % ofdm.frame_samples + 1
        self._next = SrsLock(following, start + step, cfo_hz)
        # Further, one port's paths would pass for another's, or the slot leave the samples in hand.
        self._most_lag = min(_MOST_LAG + int(_MOST_DRIFT * step), len(self._profile) // 3, margin)
        return [result]

    def _dc(self, samples: np.ndarray, slot: int, start: int) -> np.ndarray:
        """Return the mean of the slot's samples before its SRS, [rx]; 0 if there are too few."""
        stop = start + self._search.bodies(slot)[0] - 2 * self._ofdm.short_cp
        return np.asarray(
            samples[:, start:stop].mean(axis=1) if stop > self._ofdm.fft_size else 0 * samples[:, 0]
        )

    def _lag(self, profile: Real) -> int | None:
        """Return the samples by which an SRS is later than the last ones, or None if it is not there."""
        profile = profile - profile.mean()
        profile /= np.linalg.norm(profile) + 1e-300
        if not len(self._profile):
            self._profile = profile
        lags = np.arange(-self._most_lag, self._most_lag + 1)
        likeness = np.array([np.roll(profile, -lag) @ self._profile for lag in lags])
        if likeness.max() <= _SAME_TIMING * np.linalg.norm(self._profile):
            return None
        lag = int(lags[likeness.argmax()])
        self._profile = _MEMORY * self._profile + (1 - _MEMORY) * np.roll(profile, -lag)
        return lag

    def _result(self, sounding: Sounding, power: Real) -> SlotResult:
        h, every = sounding.h, self._plan.experiment.record.channel_every
        known, noise = np.nan_to_num(h), float(sounding.noise_power.mean())
        with np.errstate(invalid="ignore", divide="ignore"):
            power_db = 10 * np.log10(
                (np.abs(known) ** 2).sum(axis=(0, 2)) / np.isfinite(h).sum(axis=(0, 2)) + 1e-30
            )
        delays = np.angle(np.vecdot(known[..., 1:], known[..., :-1]).sum(axis=0)) / (
            2 * np.pi * self._ofdm.scs_hz
        )
        result = SlotResult(
            slot=sounding.slot,
            start_sample=sounding.start_sample,
            cfo_hz=sounding.cfo_hz,
            clock_ppm=np.nan,
            timing_offset=self._offset,
            noise_power=noise,
            evm_reference="nearest",
            evm_percent=np.nan,
            port_evm_percent=np.full(len(power_db), np.nan),
            port_sinr_db=power_db - 10 * np.log10(noise),
            port_power_db=power_db,
            port_delay_s=np.where(np.isnan(power_db), np.nan, delays),
            soundings=(sounding,),
        )
        if every and self._reported % every == 0:
            first = int(np.flatnonzero(self._plan.srs_grid(sounding.slot).any(axis=(0, 2)))[0])
            points = np.zeros((h.shape[1], 0), np.complex64)
            result.detail = SlotDetail(
                h[:, :, None], (first,), power[:, : h.shape[2]], points, None, sounding.noise_power
            )
        self._reported += 1
        return result

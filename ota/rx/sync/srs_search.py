"""Finding an SRS that has no DMRS beside it.

A delay turns one port's cyclic shift into another's, and a CFO of whole subcarriers looks like a delay, so
the sequence alone settles neither. The symbols' edges in time and the band's edges in frequency do.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real
from ota.plan.frame import Plan
from ota.rx.estimation.delay_profile import STRONG_PATH

NO_SRS = (
    "No SRS was found. With no PUSCH it must stand above the noise, with silence before and after it.\n"
    "Check [ue.srs] and the level, or give a UE a PUSCH, whose DMRS is found far more easily."
)
_DEVIATIONS = 4.0
"""By which the chosen CFO's energy must exceed the next one's, and a profile's peak that of noise."""
_SAME_SCORE = 0.98


@dataclass(frozen=True)
class SrsLock:
    slot: int
    start_sample: int
    cfo_hz: float


class SrsSearch:
    """Delays are in samples, and profiles span the delays at which no port looks like another."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._ofdm = plan, plan.ofdm
        self.slots = plan.sounded_slots
        self._sent = cache(self._sent_in)
        self._backoff = plan.ofdm.short_cp // 4
        ports = self._sent(self.slots[0])[1]
        likeness = np.abs(scipy.fft.ifft(ports[:, None] * ports.conj(), plan.ofdm.fft_size)).sum(axis=2)
        alike = (likeness / likeness[0, 0, 0]).max(axis=(0, 1)) > 0.999
        self._period = min(1 + int(np.argmax([*alike[1:], True])), 4 * plan.ofdm.short_cp)
        self.delays = np.arange(self._period) - self._period // 2

    def find(self, samples: Complex, origin: int) -> SrsLock | None:
        """Return the first SRS in samples[rx, sample], up to a frame and a slot from `origin` on."""
        ofdm, frame = self._ofdm, self._ofdm.frame_samples
        samples = np.nan_to_num(samples, posinf=0, neginf=0)
        samples = samples - samples.mean(axis=1, keepdims=True)
        power, on = np.zeros((2, frame))
        power[: samples.shape[1]] = (np.abs(samples[:, :frame]) ** 2).mean(axis=0)
        noise = float(np.quantile(power[: samples.shape[1]], 0.25)) / 0.7
        for slot in self.slots:
            for body in ofdm.slot_starts[slot] + ofdm.body_starts[slot, self._sent(slot)[0]]:
                on[body - ofdm.short_cp : body + ofdm.fft_size] = 1
        # The frame's start, but for a shift from one SRS to another.
        edge = int(scipy.fft.irfft(scipy.fft.rfft(power) * scipy.fft.rfft(on).conj(), frame).argmax())
        shifts = {
            int(ofdm.slot_starts[a] - ofdm.slot_starts[b]) % frame for a in self.slots for b in self.slots
        }
        trials = [trial for shift in sorted(shifts) if (trial := self._try(samples, edge + shift, noise))]
        if not trials:
            return None
        best = max(score for score, _ in trials)
        lock = min((lock for score, lock in trials if score > _SAME_SCORE * best), key=lambda lock: lock.slot)
        return SrsLock(lock.slot, lock.start_sample + origin, lock.cfo_hz)

    def prefix_product(self, samples: Complex, slot: int, start: int) -> complex:
        """Return the CP correlation of the slot that starts at an index; its phase is 2 pi CFO / spacing."""
        places = (start + self.bodies(slot))[:, None] - np.arange(1, self._ofdm.short_cp // 2)
        return complex(np.vdot(samples[:, places], samples[:, places + self._ofdm.fft_size]))

    def profile(self, samples: Complex, slot: int, start: int, cfo_hz: float) -> Real:
        """Return the power at each of `delays`, summed over the ports and antennas."""
        return self._profile(self._spectra(samples, slot, start, cfo_hz), slot)

    def shows_a_path(self, profile: Real, antennas: int) -> bool:
        looks = antennas * len(self._plan.srs_ports)
        return bool(
            profile.max() > np.quantile(profile, 0.25) * (1 + 2 * _DEVIATIONS / np.sqrt(looks)) ** 1.5
        )

    def _try(self, samples: Complex, frame_start: int, noise: float) -> tuple[float, SrsLock] | None:
        """Score a guess of where a frame starts."""
        ofdm, size = self._ofdm, self._ofdm.fft_size
        starts = (frame_start + ofdm.slot_starts[self.slots] + size) % ofdm.frame_samples - size
        whole = sorted(
            (int(start), slot)
            for start, slot in zip(starts, self.slots, strict=True)
            if ofdm.short_cp <= (bodies := start + self.bodies(slot))[0]
            and bodies[-1] + size <= samples.shape[1]
        )
        if not whole:
            return None
        product = sum(self.prefix_product(samples, slot, start) for start, slot in whole)
        cfo_hz = float(np.angle(product)) / (2 * np.pi) * ofdm.scs_hz
        spectra = [(slot, self._spectra(samples, slot, start, cfo_hz)) for start, slot in whole]
        reach = int(self._plan.experiment.receiver.max_cfo_hz / ofdm.scs_hz + 0.5)
        energies = np.zeros(2 * reach + 1)
        for slot, own in spectra:
            symbols, bins = np.nonzero(self._sent(slot)[1].any(axis=0))
            heard = (np.abs(own) ** 2).sum(axis=0)
            energies += heard[symbols, (bins + np.arange(-reach, reach + 1)[:, None]) % size].sum(axis=1)
        looks = len(samples) * sum(own.shape[1] for _, own in spectra)
        if reach and np.diff(np.sort(energies)[-2:])[0] < _DEVIATIONS * noise * np.sqrt(2 * looks):
            return None
        cfo_hz += (int(energies.argmax()) - reach) * ofdm.scs_hz
        profile = np.sum([self.profile(samples, slot, start, cfo_hz) for start, slot in whole], axis=0)
        if not self.shows_a_path(profile, len(samples)):
            return None
        peak, earlier = int(profile.argmax()), np.arange(self._period // 4, -1, -1)
        strong = (profile - np.median(profile))[peak - earlier] > STRONG_PATH * (
            profile[peak] - np.median(profile)
        )
        first_path = int(self.delays[peak] - earlier[np.argmax(strong)])
        return float(profile.max()), SrsLock(whole[0][1], whole[0][0] + first_path, cfo_hz)

    def _sent_in(self, slot: int) -> tuple[np.ndarray, Complex]:
        """Return a slot's SRS symbols, and what each port sends in them, [port, symbol, subcarrier]."""
        grid = self._plan.srs_grid(slot)
        symbols = np.flatnonzero(grid.any(axis=(0, 2)))
        return symbols, grid[grid.any(axis=(1, 2))][:, symbols]

    def bodies(self, slot: int) -> np.ndarray:
        return np.asarray(self._ofdm.body_starts[slot, self._sent(slot)[0]])

    def _spectra(self, samples: Complex, slot: int, start: int, cfo_hz: float) -> Complex:
        """Return [rx, SRS symbol, bin], with subcarrier 0 in bin 0 and each symbol at a phase of its own."""
        ofdm, times = self._ofdm, np.arange(self._ofdm.fft_size)
        cycles = ofdm.subcarriers // 2 / ofdm.fft_size - cfo_hz / ofdm.sample_rate_hz
        windows = samples[:, (start + self.bodies(slot) - self._backoff)[:, None] + times]
        return np.asarray(scipy.fft.fft(windows * np.exp(2j * np.pi * cycles * times), norm="ortho"))

    def _profile(self, spectra: Complex, slot: int) -> Real:
        ports = self._sent(slot)[1]
        products = spectra[:, None, :, : ports.shape[2]] * ports.conj()
        responses = scipy.fft.ifft(products, self._ofdm.fft_size)[..., self.delays + self._backoff]
        return np.asarray((np.abs(responses) ** 2).sum(axis=(0, 1, 2)))

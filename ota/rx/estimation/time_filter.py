"""Following the channel through a slot: each oscillator's phase first, then the fading that remains."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import j0

from ota.arrays import Complex, Index, Real
from ota.rx.estimation.lmmse import WienerFilter

_MEMORY_SLOTS = 48
_SLOWEST, _SPEED_RATIO, _SPEEDS = 1e-4, 1.12, 72
"""Doppler in radians a symbol is _SLOWEST * _SPEED_RATIO ** speed, so that its filters can be kept."""


@dataclass(frozen=True)
class Modes:
    """One bundle's estimate at each DMRS position."""

    wiener: WienerFilter
    weights: Complex
    """[slot, rx, position, segment, mode]."""
    oscillators: Index
    """Of each mode."""


@dataclass(frozen=True)
class Motion:
    """How the channel moves over the DMRS positions of one hop."""

    phases: Real
    """Taken out of the weights, [slot, position, oscillator]."""
    slopes: Real
    """Mean radians a symbol, [oscillator]."""
    speeds: Index
    """[oscillator]."""
    offsets: Real
    """Frequency seen in this batch alone, radians a symbol, [oscillator]."""
    confidence: Real
    """The weight of each of `offsets`; 0 where nothing was seen."""


def doppler(speeds: Index | int) -> Real:
    """Return radians a symbol."""
    return np.asarray(_SLOWEST * _SPEED_RATIO**speeds)


def _correlation(speed: int, lags: Real) -> Real:
    # The rough term keeps the filter from trusting the smoothness of Jakes's model too far.
    turn = doppler(speed) * np.abs(lags)
    return np.asarray(j0(turn) * np.exp(-0.02 * doppler(speed) * turn))


@lru_cache(maxsize=1024)
def _time_modes(speed: int, times: tuple[float, ...]) -> tuple[Real, Real]:
    powers, vectors = np.linalg.eigh(_correlation(speed, np.subtract.outer(times, times)))
    return powers.clip(1e-12), vectors


@lru_cache(maxsize=1024)
def interpolation(speed: int, times: tuple[float, ...], symbols: int) -> Real:
    """Return the Wiener weights from the channel at `times` to each symbol, [symbol, position]."""
    powers, vectors = _time_modes(speed, times)
    return _correlation(speed, np.subtract.outer(np.arange(symbols), times)) @ (vectors / powers) @ vectors.T


class TimeFilter:
    """Learns each oscillator's frequency, phase noise and Doppler from the DMRS positions of one hop."""

    def __init__(self, times: tuple[float, ...], oscillators: int) -> None:
        self.times = times
        self._spans = np.diff(times)
        self._oscillators = oscillators
        self._smoothers: dict[int, tuple[WienerFilter, bytes, Real, Real]] = {}
        self.forget()

    def forget(self) -> None:
        self._frequencies: Real | None = None
        self._confidence = np.zeros(self._oscillators)
        self._jitter = np.zeros((2, self._oscillators))
        self._change = np.zeros((4, self._oscillators))

    def align(self, bundles: list[Modes], removed: float, slot_times: Real) -> Motion:
        """Turn the weights, in place, so that each oscillator's phase stands still through a slot.

        `removed` is the frequency already taken out, in radians a symbol; `slot_times` is in symbols.
        """
        slots = len(slot_times)
        keep = max(1 - slots / _MEMORY_SLOTS, 0.5)
        if self._frequencies is None:
            self._frequencies = np.full(self._oscillators, removed)
        pools = [self._pool(modes) for modes in bundles]
        products, spans = self._products(bundles, pools, slot_times)
        turned = products * np.exp(-1j * spans[..., None] * (self._frequencies - removed))
        sums = turned.sum(axis=(0, 1))
        confidence = np.abs(sums)
        if not len(self._spans):
            # From slot to slot a transmitter need not keep its phase.
            confidence *= (confidence > 0.9 * np.abs(turned).sum(axis=(0, 1))) & (len(turned) >= 3)
        errors = np.angle(sums) / (spans.mean() if spans.size else 1)
        offsets = self._frequencies + errors
        self._confidence = keep * self._confidence + confidence
        self._frequencies += errors * confidence / np.maximum(self._confidence, 1e-300)
        slopes = np.where(self._confidence > 0, self._frequencies - removed, 0)

        phases = np.zeros((slots, len(self.times), self._oscillators))
        if not len(self._spans):
            return Motion(phases, slopes, np.zeros(self._oscillators, np.int64), offsets, confidence)
        steady = self._spans[:, None] * slopes
        steps = steady + self._believed(products * np.exp(-1j * steady), bundles, pools, keep)
        np.cumsum(steps, axis=1, out=phases[:, 1:])
        turns = np.exp(-1j * phases).astype(np.complex64)
        for modes in bundles:
            np.multiply(
                modes.weights, turns[:, None, :, None].take(modes.oscillators, axis=4), out=modes.weights
            )
        return Motion(phases, slopes, self._speeds(bundles, pools, keep), offsets, confidence)

    def _pool(self, modes: Modes) -> Real:
        """Return what adds up the modes of each oscillator by their power, [mode, oscillator]."""
        return (modes.oscillators[:, None] == np.arange(self._oscillators)) * modes.wiener.mode_powers[
            :, None
        ]

    def _products(self, bundles: list[Modes], pools: list[Real], slot_times: Real) -> tuple[Complex, Real]:
        """Return each estimate times the last one's conjugate, [slot, pair, oscillator], and the spans."""
        if len(self._spans):
            pairs = [(modes.weights[:, :, 1:], modes.weights[:, :, :-1]) for modes in bundles]
            spans = self._spans[None]
        else:
            gaps = np.diff(slot_times)
            near = np.flatnonzero(gaps < 30)
            pairs = [(modes.weights[near + 1], modes.weights[near]) for modes in bundles]
            spans = gaps[near, None]
        products = [(a * b.conj()).sum(axis=(1, 3)) @ pool for (a, b), pool in zip(pairs, pools, strict=True)]
        return np.sum(products, axis=0), spans

    def _believed(self, products: Complex, bundles: list[Modes], pools: list[Real], keep: float) -> Real:
        """Return the phase steps, shrunk by the share of them that is noise."""
        noise = np.zeros(self._oscillators)
        for modes, pool in zip(bundles, pools, strict=True):
            sure, looks = modes.wiener.certainty, modes.weights.shape[1] * modes.weights.shape[3]
            noise += looks * (modes.wiener.mode_powers * sure**2 * (1 - sure**2) / 2) @ pool
        steps, energies = np.angle(products), np.abs(products) ** 2
        self._jitter *= keep
        self._jitter += noise * steps[..., 0].size, (energies * steps**2).sum(axis=(0, 1))
        return np.asarray(steps * (1 - self._jitter[0] / np.maximum(self._jitter[1], 1e-300)).clip(0))

    def _speeds(self, bundles: list[Modes], pools: list[Real], keep: float) -> Index:
        batch = np.zeros((4, self._oscillators))
        for modes, pool in zip(bundles, pools, strict=True):
            weights, sure = modes.weights, modes.wiener.certainty
            looks = weights.shape[0] * weights.shape[1] * len(self._spans) * weights.shape[3]
            noise = sure * (1 - sure)
            change = _energy(weights[:, :, 1:] - weights[:, :, :-1]) / 2 - looks * noise
            signal = _energy(weights) * len(self._spans) / len(self.times) - looks * noise
            variance = looks * noise**2 * modes.wiener.mode_powers
            batch[:3] += np.stack([change, signal, variance]) @ pool
        self._change *= np.array([keep, keep, keep**2, 0])[:, None]
        self._change += batch
        usual = (self._change[0].clip(0) + np.sqrt(self._change[2])) / np.maximum(self._change[1], 1e-300)
        sudden = (batch[0] - 3 * np.sqrt(batch[2])) / np.maximum(batch[1], 1e-300)
        lost = np.where(sudden > 2 * usual, sudden, usual).clip(1e-12, 1)
        # The inverse of 1 - J0, to second order.
        turn = 2 * np.sqrt(lost / np.mean(self._spans**2)) * (1 + lost / 6)
        return np.rint(np.log(turn / _SLOWEST) / np.log(_SPEED_RATIO)).clip(0, _SPEEDS).astype(np.int64)

    def smooth(self, key: int, modes: Modes, speeds: Index) -> tuple[Complex, Real]:
        """Return the weights given all positions, and each mode's error power. `key` names the bundle."""
        kept = self._smoothers.get(key)
        if kept is None or kept[0] is not modes.wiener or kept[1] != speeds.tobytes():
            each = [_time_modes(int(speed), self.times) for speed in speeds]
            powers, vectors = (np.array([pair[n] for pair in each])[modes.oscillators] for n in (0, 1))
            sure = modes.wiener.certainty[:, None]
            gains = powers / (powers * sure + 1 - sure)
            matrix = np.einsum("mdj,mj,mej->edm", vectors, gains, vectors).astype(np.float32)[:, :, None]
            errors = (gains * (1 - sure)).mean(axis=1) * modes.wiener.mode_powers
            kept = self._smoothers[key] = modes.wiener, speeds.tobytes(), matrix, errors
        matrix = kept[2]
        smoothed = modes.weights[:, :, :1] * matrix[0]
        for position in range(1, len(matrix)):
            smoothed += modes.weights[:, :, position, None] * matrix[position]
        return smoothed, kept[3]


def _energy(weights: Complex) -> Real:
    """Return the energy in each mode."""
    rows = weights.reshape(np.prod(weights.shape[:-1]), -1)
    return np.asarray(np.vecdot(rows.T, rows.T).real)

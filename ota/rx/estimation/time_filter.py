"""Interpolation in time: each oscillator's CFO and CPE are taken out, then the fading is LMMSE-filtered."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import j0

from ota.arrays import Complex, Index, Real
from ota.rx.estimation.lmmse import WienerFilter

_MEMORY_SLOTS = 48
_SLOWEST, _SPEED_RATIO, _SPEEDS = 1e-4, 1.12, 72
"""Doppler in radians a symbol is _SLOWEST * _SPEED_RATIO ** speed: classes, so that filters are cached."""
_ROUGHNESS = 0.02
"""Keeps the filter from trusting the smoothness of Jakes's model too far."""
_MAX_SLOT_GAP_SYMBOLS, _MIN_SLOT_COHERENCE = 30, 0.9
"""With one DMRS position, the CFO comes from successive slots that are this near and this coherent."""


@dataclass(frozen=True)
class Modes:
    """One CDM set's estimate at each DMRS position."""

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
    """CFO seen in this batch alone, radians a symbol, [oscillator]."""
    confidence: Real
    """The weight of each of `offsets`; 0 where nothing was seen."""


def doppler(speeds: Index | int) -> Real:
    """Return radians a symbol."""
    return np.asarray(_SLOWEST * _SPEED_RATIO**speeds)


def _correlation(speed: int, lags: Real) -> Real:
    turn = doppler(speed) * np.abs(lags)
    return np.asarray(j0(turn) * np.exp(-_ROUGHNESS * doppler(speed) * turn))


@lru_cache(maxsize=1024)
def _time_modes(speed: int, times: tuple[float, ...]) -> tuple[Real, Real]:
    powers, vectors = np.linalg.eigh(_correlation(speed, np.subtract.outer(times, times)))
    return powers.clip(1e-12), vectors


@lru_cache(maxsize=1024)
def interpolation(speed: int, times: tuple[float, ...], symbols: int) -> Real:
    """Return the Wiener weights from the channel at `times` to each symbol, [symbol, position]."""
    powers, vectors = _time_modes(speed, times)
    return _correlation(speed, np.subtract.outer(np.arange(symbols), times)) @ (vectors / powers) @ vectors.T


def linear_weights(known: Real | tuple[float, ...], wanted: int) -> Real:
    """Return weights [0..wanted-1, known] that interpolate linearly, and hold beyond the ends."""
    return np.stack([np.interp(np.arange(wanted), known, unit) for unit in np.eye(len(known))], axis=1)


class TimeFilter:
    """Learns each oscillator's CFO, phase noise and Doppler from the DMRS positions of one hop."""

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
        self._change = np.zeros((3, self._oscillators))

    def align(self, cdm_sets: list[Modes], removed: float, slot_times: Real) -> Motion:
        """Derotate the weights, in place, so that each oscillator's phase stands still through a slot.

        `removed` is the CFO already taken out, in radians a symbol; `slot_times` is in symbols.
        """
        slots = len(slot_times)
        forgetting = max(1 - slots / _MEMORY_SLOTS, 0.5)
        if self._frequencies is None:
            self._frequencies = np.full(self._oscillators, removed)
        pools = [self._pool(modes) for modes in cdm_sets]
        products, spans = self._products(cdm_sets, pools, slot_times)
        turned = products * np.exp(-1j * spans[..., None] * (self._frequencies - removed))
        sums = turned.sum(axis=(0, 1))
        confidence = np.abs(sums)
        if not len(self._spans):
            # From slot to slot a transmitter need not keep its phase.
            coherent = confidence > _MIN_SLOT_COHERENCE * np.abs(turned).sum(axis=(0, 1))
            confidence *= coherent & (len(turned) >= 3)
        errors = np.angle(sums) / (spans.mean() if spans.size else 1)
        offsets = self._frequencies + errors
        self._confidence = forgetting * self._confidence + confidence
        self._frequencies += errors * confidence / np.maximum(self._confidence, 1e-300)
        slopes = np.where(self._confidence > 0, self._frequencies - removed, 0)

        phases = np.zeros((slots, len(self.times), self._oscillators))
        if not len(self._spans):
            return Motion(phases, slopes, np.zeros(self._oscillators, np.int64), offsets, confidence)
        steady = self._spans[:, None] * slopes
        steps = steady + self._shrunk_steps(products * np.exp(-1j * steady), cdm_sets, pools, forgetting)
        np.cumsum(steps, axis=1, out=phases[:, 1:])
        turns = np.exp(-1j * phases).astype(np.complex64)
        for modes in cdm_sets:
            np.multiply(
                modes.weights, turns[:, None, :, None].take(modes.oscillators, axis=4), out=modes.weights
            )
        return Motion(phases, slopes, self._speeds(cdm_sets, pools, forgetting), offsets, confidence)

    def _pool(self, modes: Modes) -> Real:
        """Return what adds up the modes of each oscillator by their power, [mode, oscillator]."""
        return (modes.oscillators[:, None] == np.arange(self._oscillators)) * modes.wiener.mode_powers[
            :, None
        ]

    def _products(self, cdm_sets: list[Modes], pools: list[Real], slot_times: Real) -> tuple[Complex, Real]:
        """Return each estimate times the last one's conjugate, [slot, pair, oscillator], and the spans."""
        if len(self._spans):
            pairs = [(modes.weights[:, :, 1:], modes.weights[:, :, :-1]) for modes in cdm_sets]
            spans = self._spans[None]
        else:
            gaps = np.diff(slot_times)
            near = np.flatnonzero(gaps < _MAX_SLOT_GAP_SYMBOLS)
            pairs = [(modes.weights[near + 1], modes.weights[near]) for modes in cdm_sets]
            spans = gaps[near, None]
        products = [(a * b.conj()).sum(axis=(1, 3)) @ pool for (a, b), pool in zip(pairs, pools, strict=True)]
        return np.sum(products, axis=0), spans

    def _shrunk_steps(
        self, products: Complex, cdm_sets: list[Modes], pools: list[Real], forgetting: float
    ) -> Real:
        """Return the CPE steps between DMRS positions, times their Wiener gain."""
        noise = np.zeros(self._oscillators)
        for modes, pool in zip(cdm_sets, pools, strict=True):
            wiener_gain, observations = (
                modes.wiener.wiener_gains,
                modes.weights.shape[1] * modes.weights.shape[3],
            )
            noise += (
                observations * (modes.wiener.mode_powers * wiener_gain**2 * (1 - wiener_gain**2) / 2) @ pool
            )
        steps, energies = np.angle(products), np.abs(products) ** 2
        self._jitter *= forgetting
        self._jitter += noise * steps[..., 0].size, (energies * steps**2).sum(axis=(0, 1))
        return np.asarray(steps * (1 - self._jitter[0] / np.maximum(self._jitter[1], 1e-300)).clip(0))

    def _speeds(self, cdm_sets: list[Modes], pools: list[Real], forgetting: float) -> Index:
        """Return each oscillator's Doppler class, from 1 - J0 = E|Δh|² / 2E|h|² between DMRS positions."""
        batch = np.zeros((3, self._oscillators))
        for modes, pool in zip(cdm_sets, pools, strict=True):
            weights, wiener_gain = modes.weights, modes.wiener.wiener_gains
            observations = weights.shape[0] * weights.shape[1] * len(self._spans) * weights.shape[3]
            noise = wiener_gain * (1 - wiener_gain)
            change = _energy(weights[:, :, 1:] - weights[:, :, :-1]) / 2 - observations * noise
            signal = _energy(weights) * len(self._spans) / len(self.times) - observations * noise
            variance = observations * noise**2 * modes.wiener.mode_powers
            batch += np.stack([change, signal, variance]) @ pool
        self._change *= np.array([forgetting, forgetting, forgetting**2])[:, None]
        self._change += batch
        usual = (self._change[0].clip(0) + np.sqrt(self._change[2])) / np.maximum(self._change[1], 1e-300)
        sudden = (batch[0] - 3 * np.sqrt(batch[2])) / np.maximum(batch[1], 1e-300)
        decorrelation = np.where(sudden > 2 * usual, sudden, usual).clip(1e-12, 1)
        # The inverse of 1 - J0, to second order.
        turn = 2 * np.sqrt(decorrelation / np.mean(self._spans**2)) * (1 + decorrelation / 6)
        return np.rint(np.log(turn / _SLOWEST) / np.log(_SPEED_RATIO)).clip(0, _SPEEDS).astype(np.int64)

    def smooth(self, key: int, modes: Modes, speeds: Index) -> tuple[Complex, Real]:
        """Return the weights given all positions, and each mode's error power. `key` names the CDM set."""
        kept = self._smoothers.get(key)
        if kept is None or kept[0] is not modes.wiener or kept[1] != speeds.tobytes():
            each = [_time_modes(int(speed), self.times) for speed in speeds]
            powers, vectors = (np.array([pair[n] for pair in each])[modes.oscillators] for n in (0, 1))
            wiener_gain = modes.wiener.wiener_gains[:, None]
            gains = powers / (powers * wiener_gain + 1 - wiener_gain)
            matrix = np.einsum("mdj,mj,mej->edm", vectors, gains, vectors).astype(np.float32)[:, :, None]
            errors = (gains * (1 - wiener_gain)).mean(axis=1) * modes.wiener.mode_powers
            kept = self._smoothers[key] = modes.wiener, speeds.tobytes(), matrix, errors
        matrix = kept[2]
        smoothed = modes.weights[:, :, :1] * matrix[0]
        for position in range(1, len(matrix)):
            smoothed += modes.weights[:, :, position, None] * matrix[position]
        return np.ascontiguousarray(smoothed), kept[3]


def _energy(weights: Complex) -> Real:
    """Return the energy in each mode."""
    rows = weights.reshape(np.prod(weights.shape[:-1]), -1)
    return np.asarray(np.vecdot(rows.T, rows.T).real)

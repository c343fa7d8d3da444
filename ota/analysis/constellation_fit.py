"""Hypotheses on what spoils a constellation, each tested by undoing it. The sent symbols are not needed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.plan.frame import Plan
from ota.rx.result import SlotResult

SATURATION = 0.65
"""With an EVM to the nearest point of this share of half the points' spacing, Gaussian noise reads 0.6 dB
low. No EVM reads above about 0.82 of it."""
_REFINEMENTS = 3


class Points(NamedTuple):
    """Equalized data of one codeword in one slot."""

    values: Complex
    """[layer, point]."""
    symbols: Index
    """The OFDM symbol of each point."""
    order: int
    noise: float
    """Their predicted error power."""


def points_of(plan: Plan, results: Sequence[SlotResult], port: int) -> list[Points]:
    """Return the kept constellations of the codeword that an entry of `Plan.received_layers` carries."""
    layer, found = plan.received_layers[port], []
    for result in results:
        assert result.detail is not None
        for grant in plan.received_grants(result.slot):
            codewords = [each for each in grant.layout.codewords if layer.layer in each.layers]
            if grant.ue.index != layer.ue or not codewords:
                continue
            rows = [port - layer.layer + each for each in codewords[0].layers]
            values, elements = (
                result.detail.constellation[rows],
                np.concatenate([c.elements for c in codewords]),
            )
            if values.size and np.isfinite(values).all():
                chosen = elements[np.arange(values.shape[1]) * len(elements) // values.shape[1]]
                noise = float(np.mean(10 ** (-result.port_sinr_db[rows] / 10)))
                order = codewords[0].transport.modulation_order
                found.append(Points(values, chosen // plan.ofdm.subcarriers, order, noise))
    return found


def half_spacing(order: int) -> float:
    """Return the distance from a point to its decision boundary, at unit mean power."""
    return 1.0 if order == 1 else float(np.sqrt(1.5 / (2**order - 1)))


def nearest(values: Complex, order: int) -> Complex:
    """Return the nearest points of square QAM. Those of pi/2-BPSK are among QPSK's."""
    order = max(order, 2)
    half, top = half_spacing(order), 2 ** (order // 2) - 1

    def level(x: Real) -> Real:
        return np.clip(2 * np.floor(x / (2 * half)) + 1, -top, top) * half

    return level(values.real) + 1j * level(values.imag)


def error_power(values: Complex, order: int) -> float:
    return float(np.mean(np.abs(values - nearest(values, order)) ** 2))


def is_resolved(error: float, order: int) -> bool:
    """Whether an error power to the nearest point is small enough to be the true one."""
    return error < (SATURATION * half_spacing(max(order, 2))) ** 2


def fit_gain(values: Complex, order: int, candidates: Complex) -> complex:
    """Return the g for which values / g lie nearest the constellation: the best candidate, refined."""
    scaled = values.ravel() / candidates[:, None]
    gain = candidates[np.argmin(np.sum(np.abs(scaled - nearest(scaled, order)) ** 2, axis=1))]
    for _ in range(_REFINEMENTS):
        decided = nearest(values / gain, order)
        gain = np.vdot(decided, values) / np.vdot(decided, decided) or gain
    return complex(gain)


def gain_from_power(values: Complex, noise: float) -> tuple[float, float]:
    """Return g from E|z|^2 = g^2 + noise, and its standard error in decibels."""
    powers = np.abs(values.ravel()) ** 2
    signal = max(float(powers.mean()) - noise, 1e-6)
    return signal**0.5, float(10 / np.log(10) * powers.std() / np.sqrt(powers.size) / signal)


def symbol_gains(points: Points) -> tuple[Index, Complex, float]:
    """Fit a gain to each OFDM symbol. Return the symbols, their gains up to a quarter turn, and the error."""
    symbols, error = np.unique(points.symbols), 0.0
    turns = np.exp(0.5j * np.pi * np.arange(-0.5, 0.5, 1 / 48))
    gains = np.empty(len(symbols), complex)
    for index, symbol in enumerate(symbols):
        values = points.values[:, points.symbols == symbol]
        sizes = gain_from_power(values, 0)[0] * np.linspace(0.85, 1.15, 9)
        gains[index] = fit_gain(values, points.order, np.outer(sizes, turns).ravel().astype(np.complex64))
        error += error_power(values / gains[index], points.order) * values.size
    return symbols, gains, error / points.values.size

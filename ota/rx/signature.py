"""What the receiver knows of each slot before it has found one, and how well a grid matches that."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import betainc, gammaincc

from ota.arrays import Complex, Index, Real
from ota.plan.frame import Plan
from ota.plan.grant import Grant
from ota.plan.harq import scheduled
from ota.plan.payload import Payload

_WIDEST = 768
"""Subcarriers looked at; more would add time and no useful certainty."""
_PAYLOAD_WIDEST, _PAYLOAD_ELEMENTS = 288, 1200


@dataclass(frozen=True)
class Streams:
    """Known rows of one slot's grid. Each passes through a channel of its own."""

    values: Complex
    """[stream, subcarrier from `firsts`]."""
    symbols: Index
    firsts: Index
    orthogonal: bool
    """No two streams of a symbol share energy, as the ports of one UE do not."""


@dataclass(frozen=True)
class Signature:
    """The known part of each slot of the frame."""

    slots: dict[int, Streams]
    lag: int
    """Subcarriers after which every cover code repeats."""
    is_payload: bool


@dataclass(frozen=True)
class Match:
    """How well a grid fits a slot's streams."""

    score: float
    """-ln of the chance that an unrelated signal fits as well at one given delay."""
    delays: Real
    """Samples, in ascending order."""
    profile: Real
    """Power at each delay, 1 being that of an unrelated signal."""
    peaks: Complex
    """The correlation at the strongest delay, [rx, stream]."""


def dmrs_signature(plan: Plan) -> Signature:
    """Return the DMRS of every known port."""
    slots, lag = {}, 1
    for slot in range(len(plan.slots)):
        rows: dict[tuple[int, int, bytes], Complex] = {}
        grants = plan.received_grants(slot)
        for grant in grants:
            for layer in grant.ue.layers:
                pattern = grant.ue.port_patterns[layer.port]
                used = np.flatnonzero(pattern.frequency_cover[:12])
                lag = max(lag, pattern.code_length * 12 // len(used))
                for index, symbol in enumerate(grant.layout.dmrs_symbols):
                    # Ports that differ only in the time cover look alike within a symbol.
                    row = grant.dmrs_sequence[layer.cdm_group, index] * pattern.frequency_cover
                    rows[grant.ue.index, symbol, row.tobytes()] = row
        if rows:
            unique = {key[1:]: row for key, row in rows.items()}
            slots[slot] = _streams([(key[0], row) for key, row in unique.items()], _WIDEST, len(grants) == 1)
    return Signature(slots, lag, is_payload=False)


def payload_signature(plan: Plan, payload: Payload) -> Signature:
    """Return some of the data symbols that the experiment's own payload gives."""
    slots = {}
    for slot in range(len(plan.slots)):
        rows = [row for grant in plan.received_grants(slot) for row in _data_rows(plan, payload, grant)]
        if rows:
            slots[slot] = _streams(rows, _PAYLOAD_WIDEST, orthogonal=False)
    return Signature(slots, lag=2, is_payload=True)


def dmrs_is_ambiguous(plan: Plan, signature: Signature) -> bool:
    """Say whether the DMRS is too short, or too alike from slot to slot, to be relied on alone."""
    pilots = min(np.count_nonzero(streams.values[0]) for streams in signature.slots.values())
    return pilots < 36 or any(ue.transform_precoding for ue in plan.received_ues)


def _data_rows(plan: Plan, payload: Payload, grant: Grant) -> list[tuple[int, Complex]]:
    ofdm = plan.ofdm
    grid = np.zeros((len(grant.ue.layers), ofdm.symbols_per_slot * ofdm.subcarriers), np.complex64)
    for codeword, transmission in zip(grant.layout.codewords, scheduled(plan, grant), strict=True):
        layers = slice(codeword.layers.start, codeword.layers.stop)
        grid[layers, codeword.elements] = payload.symbols(grant, codeword, transmission)
    rows = []
    elements = 0
    for symbol, layer_rows in enumerate(grid.reshape(len(grid), ofdm.symbols_per_slot, -1).swapaxes(0, 1)):
        if not layer_rows.any() or elements >= _PAYLOAD_ELEMENTS:
            continue
        if grant.ue.transform_precoding:
            parts = [part.subcarriers for part in grant.layout.parts if symbol in part.symbols]
            band = slice(parts[0].start, parts[-1].stop)
            layer_rows[:, band] = scipy.fft.fft(layer_rows[:, band], norm="ortho")
        elements += min(np.count_nonzero(layer_rows[0]), _PAYLOAD_WIDEST)
        rows += [(symbol, row) for row in layer_rows]
    return rows


def _streams(rows: list[tuple[int, Complex]], widest: int, orthogonal: bool) -> Streams:
    spans = np.array([np.flatnonzero(row)[[0, -1]] // 12 * 12 + [0, 12] for _, row in rows])
    width = min(int(np.diff(spans).max()), widest)
    firsts = np.minimum(spans[:, 0], len(rows[0][1]) - width)
    values = np.array([row[start : start + width] for (_, row), start in zip(rows, firsts, strict=True)])
    return Streams(values, np.array([symbol for symbol, _ in rows]), firsts, orthogonal)


def match(grid: Complex, streams: Streams, reach: float) -> Match:
    """Correlate grid[rx, symbol, bin] with the streams at delays up to `reach` samples either way.

    Each stream is scaled by the energy that lies on it, so a tone or a strong unrelated signal scores
    like noise.
    """
    size, (count, width) = grid.shape[2], streams.values.shape
    received = grid[:, streams.symbols[:, None], streams.firsts[:, None] + np.arange(width)]
    products = received * streams.values.conj()
    energies = (np.abs(products) ** 2).sum(axis=(0, 2), dtype=np.float64)
    length = size * -(-4 * width // size)
    steps = np.arange(-int(reach * length / size), int(reach * length / size) + 1)
    correlations = scipy.fft.ifft(products, length, norm="forward")[:, :, steps]
    profile = (
        (1 / np.maximum(energies, 1e-300)) @ (np.abs(correlations) ** 2).sum(axis=0, dtype=np.float64) / count
    )
    peaks = correlations[:, :, np.argmax(profile)]

    occupied = streams.values.reshape(count, -1, 12).any(axis=2).sum(axis=1).min() * 12
    pilots = np.count_nonzero(streams.values, axis=1).min()
    sharing = np.unique(
        streams.symbols * 12 + np.argmax(streams.values != 0, axis=1) % 12, return_counts=True
    )[1]
    antennas = _independent_antennas(products)
    stride, score, paths = int(np.ceil(length / occupied)), 0.0, 1
    while paths == 1 or ((paths - 1) * stride < len(steps) and 2 * paths * sharing.max() <= pilots):
        starts = len(steps) - (paths - 1) * stride
        gathered = sum(profile[path * stride : path * stride + starts] for path in range(paths)).max() * count
        shape = antennas * count * paths
        dimensions = len(sharing) * pilots
        if streams.orthogonal and 2 * count * paths <= dimensions:
            chance = _beta_surprise(shape, antennas * dimensions - shape, gathered / dimensions)
        else:
            chance = _gamma_surprise(shape, antennas * gathered)
        score, paths = max(score, chance), 2 * paths
    return Match(score, steps * size / length, profile, peaks)


def _independent_antennas(products: Complex) -> float:
    """Return how many antennas' worth of independent evidence there is: 1 when all hear the same."""
    rows = products.reshape(len(products), -1).astype(np.complex128)
    covariance = rows @ rows.conj().T
    return max(float(np.trace(covariance).real ** 2 / max((np.abs(covariance) ** 2).sum(), 1e-300)), 1.0)


def _gamma_surprise(shape: float, value: float) -> float:
    chance = gammaincc(shape, value)
    return float(-np.log(chance) if chance > 1e-300 else value - shape - shape * np.log(value / shape) + 5)


def _beta_surprise(fitted: float, left: float, fraction: float) -> float:
    fraction = min(fraction, 1 - 1e-6)
    chance = betainc(left, fitted, 1 - fraction)
    if chance > 1e-300:
        return float(-np.log(chance))
    expected = fitted / (fitted + left)
    return float(fitted * np.log(expected / fraction) + left * np.log((1 - expected) / (1 - fraction)) + 5)

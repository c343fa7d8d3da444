"""The known symbols of each slot, and the matched filter that scores a grid against them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.special import betainc, gammaincc

from ota.arrays import Complex, Index, Real
from ota.nr.modulation import shaping_response
from ota.nr.ofdm import Numerology
from ota.plan.frame import Plan
from ota.plan.grant import Grant
from ota.plan.harq import scheduled
from ota.plan.payload import Payload

LOCK_SCORE = 32.0
"""About 1e7 guesses are tried in each slot's time, so an unrelated signal passes once in 1e7 slots."""
_MAX_SUBCARRIERS = 768
"""Subcarriers looked at; more would add time and no useful certainty."""
_PAYLOAD_SUBCARRIERS, _PAYLOAD_ELEMENTS, _PAYLOAD_STREAMS = 288, 1200, 24
_SHORT_SUBCARRIERS = 72
_DRIFT_CELLS = 1.5
_CFO_SEARCH_COST = 3.0
"""Of a short payload's score, since the CFO is tuned to raise it."""


@dataclass(frozen=True)
class Streams:
    """Known rows of one slot's grid. Each passes through a channel of its own."""

    values: Complex
    """[stream, subcarrier from `firsts`]."""
    symbols: Index
    firsts: Index
    orthogonal: bool
    """No two streams of a symbol share energy, as the ports of one UE do not."""
    one_sequence: bool
    """The streams of a symbol are one sequence under several cover codes and on several combs."""

    @property
    def is_short(self) -> bool:
        """Whether these are data on so few subcarriers that the channel is flat, and the energy is little."""
        return not self.one_sequence and self.values.shape[1] <= _SHORT_SUBCARRIERS

    @cached_property
    def subspaces(self) -> list[tuple[int, Index, Complex]]:
        """For each symbol, the subcarriers in use and an orthonormal basis [vector, subcarrier] of them."""
        subspaces: list[tuple[int, Index, Complex]] = []
        for symbol in np.unique(self.symbols).tolist():
            own = np.flatnonzero(self.symbols == symbol)
            rows = np.zeros((len(own), self.firsts.max() + self.values.shape[1]), np.complex128)
            np.put_along_axis(
                rows, self.firsts[own, None] + np.arange(self.values.shape[1]), self.values[own], 1
            )
            used = np.flatnonzero(rows.any(axis=0))
            subspaces.append((symbol, used, scipy.linalg.orth(rows[:, used].T).T))
        return subspaces


@dataclass(frozen=True)
class Signature:
    """The known part of each slot of the frame."""

    slots: dict[int, Streams]
    lag: int
    """Subcarriers after which every FD-OCC repeats."""
    is_payload: bool

    @property
    def fewest_pilots(self) -> int:
        """Known values in one symbol."""
        return min(int(np.count_nonzero(streams.values[0])) for streams in self.slots.values())

    def reach(self, ofdm: Numerology) -> float:
        """Return the samples of delay, either way, within which no cover code looks like another."""
        return min(ofdm.short_cp, 0.5 * ofdm.fft_size / self.lag)

    def alike(self, slot: int) -> list[int]:
        """Return the slots that cannot be told from this one, itself included."""
        return self._alike[slot]

    @cached_property
    def _alike(self) -> dict[int, list[int]]:
        by_content: dict[tuple[bytes, bytes], list[int]] = {}
        for slot, streams in self.slots.items():
            by_content.setdefault((streams.values.tobytes(), streams.firsts.tobytes()), []).append(slot)
        return {slot: slots for slots in by_content.values() for slot in slots}


@dataclass(frozen=True)
class Match:
    """How well a grid fits a slot's streams."""

    score: float
    """-ln of the false-alarm probability, at one given delay."""
    delays: Real
    """Samples, in ascending order."""
    profile: Real
    """The PDP, 1 being that of an unrelated signal."""
    peaks: Complex
    """The correlation at the strongest delay, [rx, stream]."""
    strengths: Real
    """Each stream's highest power near that delay, which a wrong sample clock may move."""

    @property
    def delay(self) -> int:
        """Of the strongest path."""
        return round(float(self.delays[np.argmax(self.profile)]))


def dmrs_signature(plan: Plan) -> Signature:
    """Return the DMRS of every known port."""
    slots, lag = {}, 1
    for slot in range(len(plan.slots)):
        rows: dict[tuple[int, int, bytes], Complex] = {}
        grants = plan.received_grants(slot)
        for grant in grants:
            for layer in grant.ue.layers:
                pattern = grant.ue.port_patterns[layer.port]
                lag = math.lcm(lag, pattern.span)
                for index, symbol in enumerate(grant.layout.dmrs_symbols):
                    # Ports that differ only in the time cover look alike within a symbol.
                    row = grant.dmrs_sequence[layer.cdm_group, index] * pattern.frequency_cover
                    rows[grant.ue.index, symbol, row.tobytes()] = row
        if rows:
            unique = {key[1:]: row for key, row in rows.items()}
            cut = _cut([(key[0], row) for key, row in unique.items()], _MAX_SUBCARRIERS)
            slots[slot] = Streams(*cut, orthogonal=len(grants) == 1, one_sequence=True)
    return Signature(slots, lag, is_payload=False)


class KnownPayload:
    """Some of the data symbols that the experiment's own payload gives, encoded when first asked for."""

    def __init__(self, plan: Plan, payload: Payload) -> None:
        self._plan, self._payload = plan, payload
        self._streams: dict[int, Streams | None] = {}

    def streams(self, slot: int) -> Streams | None:
        if slot not in self._streams:
            grants = self._plan.received_grants(slot)
            rows = [row for grant in grants for row in _data_rows(self._plan, self._payload, grant)]
            self._streams[slot] = (
                Streams(*_cut(rows, _PAYLOAD_SUBCARRIERS), orthogonal=False, one_sequence=False)
                if rows
                else None
            )
        return self._streams[slot]

    def signature(self) -> Signature:
        slots = {slot: streams for slot in range(len(self._plan.slots)) if (streams := self.streams(slot))}
        return Signature(slots, lag=2, is_payload=True)


def _data_rows(plan: Plan, payload: Payload, grant: Grant) -> list[tuple[int, Complex]]:
    ofdm = plan.ofdm
    grid = np.zeros((len(grant.ue.layers), ofdm.symbols_per_slot * ofdm.subcarriers), np.complex64)
    for codeword, transmission in zip(grant.layout.codewords, scheduled(plan, grant), strict=True):
        layers = slice(codeword.layers.start, codeword.layers.stop)
        grid[layers, codeword.elements] = payload.symbols(grant, codeword, transmission)
    for port, values in zip(grant.layout.ptrs, grant.ptrs_values, strict=True):
        grid[port.layer, port.elements] = values
    rows: list[tuple[int, Complex]] = []
    elements, most_rows = 0, max(_PAYLOAD_STREAMS // len(plan.received_layers), 2) * len(grid)
    for symbol, layer_rows in enumerate(grid.reshape(len(grid), ofdm.symbols_per_slot, -1).swapaxes(0, 1)):
        if not layer_rows.any() or elements >= _PAYLOAD_ELEMENTS or len(rows) >= most_rows:
            continue
        if grant.ue.transform_precoding:
            parts = [part.subcarriers for part in grant.layout.parts if symbol in part.symbols]
            band = slice(parts[0].start, parts[-1].stop)
            layer_rows[:, band] = scipy.fft.fft(layer_rows[:, band], norm="ortho")
            if grant.ue.shaping:
                layer_rows[:, band] *= shaping_response(grant.ue.shaping, band.stop - band.start)
        elements += min(int(np.count_nonzero(layer_rows[0])), _PAYLOAD_SUBCARRIERS)
        rows += [(symbol, row) for row in layer_rows]
    return rows


def _cut(rows: list[tuple[int, Complex]], widest: int) -> tuple[Complex, Index, Index]:
    """Return the values, symbols and firsts of `Streams` for rows of the carrier's width."""
    spans = np.array([np.flatnonzero(row)[[0, -1]] // 12 * 12 + [0, 12] for _, row in rows])
    width = min(int(np.diff(spans).max()), widest)
    firsts = np.minimum(spans[:, 0], len(rows[0][1]) - width)
    values = np.array([row[start : start + width] for (_, row), start in zip(rows, firsts, strict=True)])
    return values, np.array([symbol for symbol, _ in rows]), firsts


def match(grid: Complex, streams: Streams, reach: float, later: float = 0, steps_per_cell: int = 4) -> Match:
    """Correlate grid[rx, symbol, bin] with the streams, up to `reach` samples either way, or `later` more.

    Each stream is scaled by the energy that lies on it, so a tone or a strong unrelated signal scores
    like noise.
    """
    size, (count, width) = grid.shape[2], streams.values.shape
    received = grid[:, streams.symbols[:, None], streams.firsts[:, None] + np.arange(width)]
    products = received * streams.values.conj()
    energies = (np.abs(products) ** 2).sum(axis=(0, 2), dtype=np.float64)
    length = size * -(-steps_per_cell * width // size)
    steps = np.arange(-int(reach * length / size), int((reach + later) * length / size) + 1)
    correlations = scipy.fft.ifft(products, length, norm="forward")[:, :, steps]
    profile = (
        (1 / np.maximum(energies, 1e-300)) @ (np.abs(correlations) ** 2).sum(axis=0, dtype=np.float64) / count
    )
    peaks = correlations[:, :, np.argmax(profile)]
    near = np.abs(steps - steps[np.argmax(profile)]) <= _DRIFT_CELLS * length / width
    strengths = (np.abs(correlations[:, :, near]) ** 2).sum(axis=0).max(axis=1)

    occupied = streams.values.reshape(count, -1, 12).any(axis=2).sum(axis=1).min() * 12
    pilots = np.count_nonzero(streams.values, axis=1).min()
    sharing = np.unique(
        streams.symbols * 12 + np.argmax(streams.values != 0, axis=1) % 12, return_counts=True
    )[1]
    looks = _independent_antennas(products[:, np.argmax(energies)])
    if streams.one_sequence:
        # Another symbol's DMRS fits by chance equally well on every comb and, code for code, every antenna.
        combs = len(sharing) / len(set(streams.symbols.tolist()))
        looks = max(looks / sharing.max(), 1) / combs
    stride, score, paths = int(np.ceil(length / occupied)), 0.0, 1
    while paths == 1 or ((paths - 1) * stride < len(steps) and 2 * paths * sharing.max() <= pilots):
        starts = len(steps) - (paths - 1) * stride
        gathered = count * np.sum([profile[path * stride :][:starts] for path in range(paths)], axis=0).max()
        shape = looks * count * paths
        dimensions = len(sharing) * pilots
        if streams.orthogonal and 2 * count * paths <= dimensions:
            chance = _beta_score(shape, looks * dimensions - shape, gathered / dimensions)
        else:
            chance = _gamma_score(shape, looks * gathered)
        score, paths = max(score, chance), 2 * paths
    if streams.is_short:
        score = max(score, _subspace_score(grid, streams, steps[np.argmax(profile)] / length, looks))
    return Match(score, steps * size / length, profile, peaks, strengths)


def _subspace_score(grid: Complex, streams: Streams, delay: float, looks: float) -> float:
    """Return the score of the share of each symbol's energy that lies in the span of its streams.

    The correlation's score cannot exceed the number of known symbols, whereas this grows with the SNR.
    `delay` is in units of 1 / subcarrier spacing.
    """
    delays = delay + np.linspace(-0.5, 0.5, 17) / streams.values.shape[1]
    fitted, dimensions, shares = 0, 0, np.zeros(len(delays))
    for symbol, used, basis in streams.subspaces:
        received = grid[:, symbol, used].astype(np.complex128)
        projections = (received[:, None] * basis.conj()) @ np.exp(2j * np.pi * np.outer(used, delays))
        energy = max(np.vdot(received, received).real, 1e-300)
        shares += len(used) * (np.abs(projections) ** 2).sum(axis=(0, 1)) / energy
        fitted, dimensions = fitted + len(basis), dimensions + len(used)
    if fitted == dimensions:
        return 0.0
    return (
        _beta_score(looks * fitted, looks * (dimensions - fitted), shares.max() / dimensions)
        - _CFO_SEARCH_COST
    )


def _independent_antennas(products: Complex) -> float:
    """Return how many antennas' worth of independent evidence there is: 1 when all hear the same."""
    rows = products.astype(np.complex128)
    powers = np.linalg.eigvalsh(rows @ rows.conj().T)
    return max(float(powers.sum() / max(powers[-1], 1e-300)), 1.0)


def _gamma_score(shape: float, value: float) -> float:
    """Return -ln P(Gamma(shape) > value), by Chernoff's bound where that underflows."""
    chance = gammaincc(shape, value)
    return float(-np.log(chance) if chance > 1e-300 else value - shape - shape * np.log(value / shape) + 5)


def _beta_score(fitted: float, left: float, fraction: float) -> float:
    """Return -ln P(Beta(fitted, left) > fraction), likewise."""
    fraction = min(fraction, 1 - 1e-6)
    chance = betainc(left, fitted, 1 - fraction)
    if chance > 1e-300:
        return float(-np.log(chance))
    expected = fitted / (fitted + left)
    return float(fitted * np.log(expected / fraction) + left * np.log((1 - expected) / (1 - fraction)) + 5)

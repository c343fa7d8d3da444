"""Slots to samples."""

from collections.abc import Mapping, Sequence

import numpy as np

from ota.arrays import Complex, Index
from ota.plan.frame import Plan
from ota.plan.grant import Grant, Layout
from ota.plan.harq import Transmission, scheduled
from ota.plan.payload import Payload
from ota.tx.layers import Composer
from ota.tx.placement import Placement
from ota.tx.shaping import Shaper
from ota.tx.symbols import transform_in_place

Transmissions = Mapping[int, tuple[Transmission, ...]]
"""What each codeword carries, by UE. A UE left out follows the fixed schedule."""
SlotData = Sequence[Sequence[Complex]]
"""For each grant of a slot and each of its codewords, the symbols, [layer, element]."""

_CACHE_BYTES = 128 * 2**20


class Transmitter:
    """Builds the slots of a plan. Slots are numbered within the frame, and data has unit power per layer."""

    def __init__(self, plan: Plan, payload: Payload | None = None) -> None:
        self.plan = plan
        self._payload = payload or Payload(plan)
        ofdm, subcarriers = plan.ofdm, np.arange(plan.ofdm.subcarriers)
        self._columns = {"grid": subcarriers, "bins": (subcarriers - ofdm.subcarriers // 2) % ofdm.fft_size}
        self._symbol_gains = (ofdm.symbol_phases / np.sqrt(ofdm.fft_size)).astype(np.complex64)
        self._composers: dict[Layout, Composer] = {}
        self._placements: dict[tuple[Layout, str], list[Placement]] = {}
        self._samples: dict[tuple[int, tuple[tuple[Transmission, ...], ...]], Complex] = {}
        self._cached_bytes = 0
        keys = plan.experiment.transmitter
        self._shaper = Shaper(plan) if keys.filter or keys.window_ns else None
        self._edges: dict[int, tuple[Complex, Complex]] = {}

    def samples(self, slot: int, transmissions: Transmissions | None = None) -> Complex:
        """Return a slot's samples, [antenna, sample]. They may be cached: do not write to them."""
        sent = self._sent(slot, transmissions)
        samples = self._samples.get((slot, sent))
        if samples is None:
            samples = self.modulate(slot, self._data(slot, sent))
            if self._shaper:
                before, after = (self._edges_of(slot + step, self._shaper.context) for step in (-1, 1))
                samples = self._shaper.shape(slot, before[1], samples, after[0])
            # Slots come round in a cycle, so evicting one for another would leave nothing to hit.
            if self._cached_bytes + samples.nbytes <= _CACHE_BYTES:
                self._samples[slot, sent] = samples
                self._cached_bytes += samples.nbytes
        return samples

    def frame(self) -> Complex:
        """Return the samples of the whole frame, [antenna, sample], which can be sent in a loop."""
        return np.concatenate([self.samples(slot) for slot in range(len(self.plan.slots))], axis=1)

    def grid(self, slot: int, transmissions: Transmissions | None = None) -> Complex:
        """Return a slot after precoding and before phase compensation, [antenna, symbol, subcarrier]."""
        ofdm, symbols = self.plan.ofdm, np.arange(self.plan.ofdm.symbols_per_slot)
        grid = np.zeros((self.plan.antennas, len(symbols) * ofdm.subcarriers), np.complex64)
        data = self._data(slot, self._sent(slot, transmissions))
        self._place(slot, data, grid, "grid", symbols * ofdm.subcarriers, np.ones(len(symbols), np.complex64))
        return grid.reshape(len(grid), len(symbols), -1)

    def reference_signals(self, slot: int) -> tuple[Complex, Complex]:
        """Return the DMRS and the PTRS before precoding, each [layer of all UEs, symbol, subcarrier]."""
        ofdm, layers = self.plan.ofdm, self.plan.layers
        dmrs, ptrs = np.zeros((2, len(layers), ofdm.symbols_per_slot, ofdm.subcarriers), np.complex64)
        for grant in self.plan.slots[slot]:
            composer, first = self._composer(grant), layers.index(grant.ue.layers[0])
            for grid, pieces in ((dmrs, [composer.dmrs(grant)]), (ptrs, composer.ptrs(grant))):
                for piece in pieces:
                    own = grid[first + piece.ports.start : first + piece.ports.stop]
                    own.reshape(len(own), -1)[:, piece.elements] = piece.values
        return dmrs, ptrs

    def modulate(self, slot: int, data: SlotData) -> Complex:
        """Return a slot that carries these symbols, before any window or filter (TS 38.211 5.3.1, 5.4)."""
        ofdm = self.plan.ofdm
        samples = np.zeros((self.plan.antennas, ofdm.slot_lengths[slot]), np.complex64)
        self._place(slot, data, samples, "bins", ofdm.body_starts[slot], self._symbol_gains[slot])
        transform_in_place(samples, ofdm, slot)
        return samples

    def _edges_of(self, slot: int, count: int) -> tuple[Complex, Complex]:
        """Return the first and last samples of a slot as scheduled. The frame's ends are neighbours."""
        slot %= len(self.plan.slots)
        if slot not in self._edges:
            samples = self.modulate(slot, self._data(slot, self._sent(slot, None)))
            self._edges[slot] = samples[:, :count].copy(), samples[:, -count:].copy()
        return self._edges[slot]

    def _sent(self, slot: int, transmissions: Transmissions | None) -> tuple[tuple[Transmission, ...], ...]:
        given = transmissions or {}
        return tuple(
            given.get(grant.ue.index) or scheduled(self.plan, grant) for grant in self.plan.slots[slot]
        )

    def _data(self, slot: int, sent: tuple[tuple[Transmission, ...], ...]) -> SlotData:
        return [
            [self._payload.symbols(grant, *pair) for pair in zip(grant.layout.codewords, own, strict=True)]
            for grant, own in zip(self.plan.slots[slot], sent, strict=True)
        ]

    def _composer(self, grant: Grant) -> Composer:
        if grant.layout not in self._composers:
            self._composers[grant.layout] = Composer(grant, self.plan.ofdm)
        return self._composers[grant.layout]

    def _place(
        self, slot: int, data: SlotData, target: Complex, kind: str, rows: Index, gains: Complex
    ) -> None:
        columns = self._columns[kind]
        for grant, symbols in zip(self.plan.slots[slot], data, strict=True):
            pieces, key = self._composer(grant).pieces(grant, symbols), (grant.layout, kind)
            if key not in self._placements:
                self._placements[key] = [Placement(piece, grant.ue.precoder, columns) for piece in pieces]
            antennas = target[grant.ue.antennas.start : grant.ue.antennas.stop]
            for piece, placement in zip(pieces, self._placements[key], strict=True):
                placement.add(piece.values, antennas, rows, gains)
        for signal in self.plan.signals[slot]:
            symbol, subcarrier = np.divmod(signal.elements, len(columns))
            antennas = target[signal.ports.start : signal.ports.stop]
            antennas[:, rows[symbol] + columns[subcarrier]] += signal.values * gains[symbol]

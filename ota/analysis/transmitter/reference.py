"""The ideal signal of a slot (TS 38.101-1 F.2), from our payload or from decisions on another's."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ota.analysis.transmitter.pilots import PilotEstimator, ratio
from ota.arrays import Complex, Mask, Real
from ota.nr.modulation import shaping_response
from ota.plan.frame import Plan
from ota.plan.harq import scheduled
from ota.plan.payload import Payload
from ota.tx.transmitter import Transmitter

MIN_PAYLOAD_MATCH = 0.3
"""The share of a symbol's power that our payload must explain."""


class Geometry:
    """Where the layers of all UEs lie in a slot. Grids are [layer, symbol, subcarrier]."""

    def __init__(self, plan: Plan, slot: int, shaped_dmrs: Complex) -> None:
        shape = shaped_dmrs.shape
        self.allocated, self.data = np.zeros((2, *shape), bool)
        self.parts = np.full((shape[0], shape[2]), -1)
        """The number of the continuous stretch that each subcarrier is in, [layer, subcarrier]; else -1."""
        self.shaping = np.ones(shape, np.complex64)
        self.foreign: Mask = np.zeros(shape[1:], bool)
        """What other signals of the plan take, [symbol, subcarrier]."""
        self.orders = np.full(shape[0], 2)
        self._spread: list[tuple[int, slice, slice]] = []
        self._bpsk_axes = np.zeros(shape, np.complex64)
        for grant in plan.slots[slot]:
            first = plan.layers.index(grant.ue.layers[0])
            layers = slice(first, first + len(grant.ue.layers))
            for number, part in enumerate(grant.layout.parts):
                symbols, subcarriers = _slice(part.symbols), _slice(part.subcarriers)
                self.allocated[layers, symbols, subcarriers] = True
                self.parts[layers, subcarriers] = number
                if grant.ue.transform_precoding:
                    self._spread.append((first, symbols, subcarriers))
                if grant.ue.shaping:
                    gains = shaping_response(grant.ue.shaping, len(part.subcarriers))
                    self.shaping[layers, symbols, subcarriers] = gains
            for codeword in grant.layout.codewords:
                for layer in first + np.array(codeword.layers):
                    self.data[layer].flat[codeword.elements] = True
                    self.orders[layer] = codeword.transport.modulation_order
                    if self.orders[layer] == 1:
                        axes = np.resize([1 + 1j, -1 + 1j], len(codeword.elements)) / np.sqrt(2)
                        self._bpsk_axes[layer].flat[codeword.elements] = axes
        for signal in plan.signals[slot]:
            self.foreign |= signal.cells(plan.ofdm).repeat(12, axis=1)
        self.allocated &= ~self.foreign
        self.is_shaped = bool((self.shaping != 1).any())
        self.estimator = PilotEstimator(self.unshaped(shaped_dmrs), self.parts)

    def unshaped(self, grid: Complex) -> Complex:
        """The standard counts spectral shaping as part of the chain's response."""
        if not self.is_shaped:
            return grid
        return ratio(grid * self.shaping.conj(), (np.abs(self.shaping) ** 2).round(6), 0)

    def spread(self, grid: Complex, undo: bool = False) -> Complex:
        """Apply or undo transform precoding, where there is any."""
        grid = grid.copy() if self._spread else grid
        for window in self._spread:
            grid[window] = (scipy.fft.ifft if undo else scipy.fft.fft)(grid[window], norm="ortho")
        return grid

    def nearest(self, values: Complex, symbol: int) -> Complex:
        """Return the constellation points nearest to one symbol's values, [layer, subcarrier]."""
        step = half_distance(self.orders)[:, None].astype(np.float32)
        top = (2 ** (self.orders[:, None] // 2) - 1).astype(np.float32)
        planes = np.ascontiguousarray(values).view(np.float32)
        points = (np.clip(2 * np.floor(planes / (2 * step)) + 1, -top, top) * step).view(np.complex64)
        for layer in np.flatnonzero(self.orders == 1):
            axes = self._bpsk_axes[layer, symbol]
            points[layer] = np.where((values[layer] * axes.conj()).real < 0, -axes, axes)
        return points * self.data[:, symbol]


@dataclass(frozen=True)
class Reference:
    """What is known of a slot before it is received. Grids are [layer, symbol, subcarrier]."""

    slot: int
    geometry: Geometry
    dmrs: Complex
    ptrs: Complex
    payload: Complex
    """Our own data symbols; like `ptrs`, before any transform precoding."""

    def ideal(self, data: Complex) -> Complex:
        return self.geometry.spread(data + self.ptrs) + self.dmrs

    def carries_payload(self, received: Complex, share: float) -> Mask:
        """Return for each layer whether its symbols are ours, given that at most `share` of them can be."""
        ours, received = self.payload, received * self.geometry.data
        powers = (np.abs(ours) ** 2).sum(axis=2) * (np.abs(received) ** 2).sum(axis=2)
        counts = self.geometry.data.sum(axis=2)
        match = ratio(np.abs((received * ours.conj()).sum(axis=2)) ** 2, powers, 0) * counts - (counts > 0)
        return match.sum(axis=1) > MIN_PAYLOAD_MATCH * share * counts.sum(axis=1)

    def decide(self, received: Complex) -> Complex:
        """Return the nearest points. A gain is tracked outwards from the DMRS, for the decisions only."""
        geometry, points = self.geometry, np.zeros_like(received)
        middle = round(geometry.estimator.symbols.mean())
        for symbols in range(middle, received.shape[1]), range(middle - 1, -1, -1):
            gain = np.ones((len(received), 1), np.complex64)
            for symbol in symbols:
                for _ in range(2):
                    points[:, symbol] = own = geometry.nearest(received[:, symbol] / gain, symbol)
                    fit = ratio(np.vecdot(own, received[:, symbol]), np.vecdot(own, own).real, 0)[:, None]
                    gain = np.where(fit != 0, fit, gain)
        return points


class References:
    """Makes the reference of each slot of a plan."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._payload = plan, Payload(plan)
        self._transmitter = Transmitter(plan, self._payload)
        self._geometries: dict[object, Geometry] = {}
        self.precoder = np.zeros((plan.antennas, len(plan.layers), plan.ofdm.subcarriers), np.complex64)
        """[antenna, layer, subcarrier]."""
        for ue in plan.ues:
            first, weights = plan.layers.index(ue.layers[0]), ue.precoder.repeat(12, axis=0)
            self.precoder[_slice(ue.antennas), first : first + len(ue.layers)] = weights.transpose(1, 2, 0)

    def of(self, slot: int) -> Reference:
        plan = self._plan
        dmrs, ptrs = self._transmitter.reference_signals(slot)
        others = tuple(signal.cells(plan.ofdm).tobytes() for signal in plan.signals[slot])
        key = tuple(grant.layout for grant in plan.slots[slot]), others
        if key not in self._geometries:
            self._geometries[key] = Geometry(plan, slot, dmrs)
        payload = np.zeros_like(dmrs)
        for grant in plan.slots[slot]:
            first = plan.layers.index(grant.ue.layers[0])
            for codeword, transmission in zip(grant.layout.codewords, scheduled(plan, grant), strict=True):
                rows = payload[first + codeword.layers[0] : first + codeword.layers[-1] + 1]
                symbols = self._payload.symbols(grant, codeword, transmission)
                rows.reshape(len(rows), -1)[:, codeword.elements] = symbols
        geometry = self._geometries[key]
        return Reference(slot, geometry, geometry.unshaped(dmrs), ptrs, payload)


def half_distance(orders: np.ndarray) -> Real:
    """Return half the distance between neighbouring points, at unit power, for these bits a symbol."""
    return np.where(orders == 1, 1, np.sqrt(1.5 / (2.0**orders - 1)))


def _slice(span: range) -> slice:
    return slice(span.start, span.stop)

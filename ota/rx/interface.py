"""What a replaceable block takes and gives: `estimator(slot)`, then `equalizer(slot, estimate)`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ota.arrays import Complex, Index, Mask, Real
from ota.plan.grant import Layer


class Segment(NamedTuple):
    """A rectangle over which a layer's channel is continuous: a hop, a run of PRBs or a precoding group."""

    layer: int
    """Index into `ReceivedSlot.layers`."""
    symbols: slice
    subcarriers: slice
    dmrs_symbols: Index
    """[DMRS position, symbol of a single or double DMRS]."""
    code_blocks: Index
    """The subcarriers that each FD-OCC spans, [block, pilot]. An orphan at an edge borrows its neighbours."""
    shared: bool
    """Whether other ports may be on the same pilots."""


@dataclass(frozen=True, eq=False, repr=False)
class ReceivedSlot:
    """A synchronized slot, and what the receiver knows was sent in it."""

    slot: int
    """Number in the frame."""
    layers: tuple[Layer, ...]
    grid: Complex
    """[rx, symbol, subcarrier of the carrier], after timing and frequency correction."""
    dmrs: Complex
    """As sent, [layer, symbol, subcarrier], with data at unit power; 0 where there is none."""
    ptrs: Complex
    """The same. With transform precoding PTRS lie among the data, before the DFT, so this is 0."""
    data: Mask
    """[layer, symbol, subcarrier]."""
    segments: tuple[Segment, ...]
    start_sample: int
    cfo_hz: float
    correction: Complex
    """The phasor by which `grid` is rotated beyond `start_sample` and `cfo_hz`, [symbol, subcarrier]."""

    def __repr__(self) -> str:
        return f"ReceivedSlot(slot={self.slot}, {len(self.layers)} layers, grid{list(self.grid.shape)})"


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """The model grid = Σ over layers of h x + noise, for symbols x of unit power."""

    h: Complex
    """[rx, layer, symbol, subcarrier]. Values outside a layer's segments are ignored."""
    noise_variance: float | Real
    """On a resource element: one number, or [rx]. An equalizer always gets [rx]."""
    error_variance: float | Real = 0.0
    """E|h - true h|², in any shape that broadcasts to h's. An equalizer always gets h's."""


Estimator = Callable[[ReceivedSlot], ChannelEstimate]
Equalizer = Callable[[ReceivedSlot, ChannelEstimate], tuple[Complex, Real]]
"""Returns unbiased symbols and their noise variance (1 / SINR), each [layer, symbol, subcarrier]."""

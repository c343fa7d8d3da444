"""The immutable plan of a frame, which repeats."""

from dataclasses import dataclass

from ota.arrays import Complex
from ota.experiment.schema import Experiment
from ota.nr.ofdm import Numerology
from ota.plan.grant import Grant, Layer, UePlan


@dataclass(frozen=True, eq=False)
class SsBlock:
    """An SS/PBCH block, which antenna 0 sends."""

    slot: int
    symbols: range
    subcarriers: range
    values: Complex
    """[symbol, subcarrier] of the block."""

    @property
    def prbs(self) -> range:
        """The PRBs that it touches, in which its symbols carry no data (TS 38.214 5.1.4)."""
        return range(self.subcarriers.start // 12, self.subcarriers[-1] // 12 + 1)


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked experiment, compiled."""

    experiment: Experiment
    ofdm: Numerology
    antennas: int
    ues: tuple[UePlan, ...]
    slots: tuple[tuple[Grant, ...], ...]
    """The grants of each slot in the frame, in UE order; none where a TDD pattern leaves the slot empty."""
    notes: tuple[str, ...] = ()
    non_standard: tuple[str, ...] = ()
    """Each waived rule and proposed design in use; empty when the waveform is standard."""
    ss_blocks: tuple[SsBlock, ...] = ()

    @property
    def layers(self) -> tuple[Layer, ...]:
        """The layers of all UEs in order."""
        return tuple(layer for ue in self.ues for layer in ue.layers)

    @property
    def received_ues(self) -> tuple[UePlan, ...]:
        """The UEs whose grants the receiver knows."""
        own = self.experiment.receiver.ue
        return self.ues if own is None else (self.ues[own],)

    @property
    def received_layers(self) -> tuple[Layer, ...]:
        """The layers that results describe, in the order of every per-port array."""
        return tuple(layer for ue in self.received_ues for layer in ue.layers)

    def received_grants(self, slot: int) -> tuple[Grant, ...]:
        """Return the grants that the receiver knows in a slot of the frame."""
        own = self.experiment.receiver.ue
        return tuple(grant for grant in self.slots[slot] if own in (None, grant.ue.index))

"""The immutable plan of a frame, which repeats."""

from dataclasses import astuple, dataclass, replace
from html import escape

import numpy as np

from ota.arrays import Complex
from ota.experiment.schema import Experiment
from ota.experiment.ue import UeSection
from ota.nr.ofdm import Numerology
from ota.plan.grant import Grant, Layer, Signal, UePlan


def without_channel(experiment: Experiment) -> Experiment:
    """Return an experiment as it would be with no [channel] or [ue.channel] written."""
    ues = tuple(ue.model_copy(update={"channel": UeSection().channel}) for ue in experiment.ue)
    return experiment.model_copy(update={"channel": Experiment().channel, "ue": ues})


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A checked experiment, compiled."""

    experiment: Experiment
    ofdm: Numerology
    antennas: int
    ues: tuple[UePlan, ...]
    slots: tuple[tuple[Grant, ...], ...]
    """The grants of each slot in the frame, in UE order; none where a TDD pattern leaves the slot empty."""
    signals: tuple[tuple[Signal, ...], ...]
    """What each slot carries outside any grant, straight on the antennas."""
    notes: tuple[str, ...] = ()
    non_standard: tuple[str, ...] = ()
    """Each waived rule and proposed design in use; empty when the waveform is standard."""
    estimated_from: str = "DMRS"
    """The signal that its layers' ports belong to; "SRS" in a `sounded_view`."""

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

    def grants_of(self, ue: int) -> list[Grant]:
        return [grant for grants in self.slots for grant in grants if grant.ue.index == ue]

    @property
    def srs_ports(self) -> list[tuple[int, int]]:
        """The UE and number of each SRS port, in the order of every array over them."""
        return [(ue.index, port) for ue in self.ues if ue.srs for port in range(ue.srs.ports)]

    def srs_of(self, ue: int) -> dict[int, Signal]:
        """Return a UE's SRS by slot in the frame."""
        first = self.ues[ue].antennas.start
        sent = ((slot, signal) for slot, signals in enumerate(self.signals) for signal in signals)
        return {slot: signal for slot, signal in sent if signal.kind == "srs" and signal.ports.start == first}

    @property
    def csi_rs(self) -> dict[int, Signal]:
        """The CSI-RS by slot in the frame."""
        sent = ((slot, signal) for slot, signals in enumerate(self.signals) for signal in signals)
        return {slot: signal for slot, signal in sent if signal.kind == "csi-rs"}

    @property
    def sounded_slots(self) -> list[int]:
        """The slots of the frame that hold an SRS or a CSI-RS, ascending."""
        return [slot for slot, own in enumerate(self.signals) if any(each.kind != "ssb" for each in own)]

    def paired_with(self, ue: int) -> list[UePlan]:
        """Return the other UEs that share PRBs and symbols with one."""
        prbs, symbols = set(self.experiment.prbs_of(ue)), set(self.experiment.symbols_of(ue))
        return [
            other
            for other in self.ues
            if other.index != ue
            and not prbs.isdisjoint(self.experiment.prbs_of(other.index))
            and not symbols.isdisjoint(self.experiment.symbols_of(other.index))
        ]

    def by_receiver(self) -> list["Plan"]:
        """Return the plan as each receiver has it. Beams that are learnt need one for each UE."""
        if not self.experiment.learns_beams or len(self.ues) == 1:
            return [self]
        receivers = (self.experiment.receiver.model_copy(update={"ue": ue.index}) for ue in self.ues)
        return [
            replace(self, experiment=self.experiment.model_copy(update={"receiver": receiver}))
            for receiver in receivers
        ]

    @property
    def reported_receiver(self) -> int:
        """The place in `by_receiver` of the one whose results a run gives."""
        return (self.experiment.receiver.ue or 0) if self.experiment.learns_beams else 0

    def srs_grid(self, slot: int) -> Complex:
        """Return the SRS of a slot, [port of all UEs in order, symbol, subcarrier]."""
        shape = self.ofdm.symbols_per_slot, self.ofdm.subcarriers
        grids = [
            np.zeros((ue.srs.ports if ue.srs else 0, shape[0] * shape[1]), np.complex64) for ue in self.ues
        ]
        for ue, grid in enumerate(grids):
            if signal := self.srs_of(ue).get(slot):
                grid[:, signal.elements] = signal.values
        return np.concatenate(grids).reshape(-1, *shape)

    def without_channel(self) -> "Plan":
        """Return all that a receiver may know. It shares its UEs and grants with this plan."""
        return replace(self, experiment=without_channel(self.experiment))

    def __repr__(self) -> str:
        return f"<Plan {self._title()}>"

    def _title(self) -> str:
        counts = {"UE": len(self.ues), "layer": len(self.layers), "antenna": self.antennas}
        facts = [self.experiment.link, f"{self.ofdm.prbs} PRBs at {self.ofdm.scs_khz} kHz"]
        facts += [f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items()]
        facts += dict.fromkeys(f"DMRS {ue.pattern.name}" for ue in self.ues)
        facts += ["non-standard"] * bool(self.non_standard)
        return f"{self.experiment.name}: " * bool(self.experiment.name) + ", ".join(facts)

    def _repr_html_(self) -> str:
        """Show the layers and the notes in a notebook."""
        rows = [
            ("UE", "Layer", "DMRS port", "CDM group", "Codeword", "PTRS port"),
            *map(astuple, self.layers),
        ]
        table = "".join(
            "<tr>" + "".join(f"<{tag}>{'' if cell is None else cell}</{tag}>" for cell in row) + "</tr>"
            for index, row in enumerate(rows)
            for tag in ["td" if index else "th"]
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in (*self.non_standard, *self.notes))
        title = f"<p><strong>{escape(self._title())}</strong></p>"
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{title}<table>{table}</table><ul>{notes}</ul></div>'
        )

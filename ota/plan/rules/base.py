"""What the rules look at, and what they report."""

from dataclasses import dataclass
from functools import cached_property

from ota.experiment.dmrs import DmrsSection
from ota.experiment.schema import Experiment
from ota.experiment.ue import UeSection
from ota.nr.port_tables import groups_of
from ota.plan.frame import Plan
from ota.plan.grant import Layout
from ota.plan.resolve.ports import Ports, resolve_ports
from ota.plan.resolve.precoding import Precoding, resolve_precoding
from ota.plan.resolve.ptrs import Ptrs, resolve_ptrs


@dataclass(frozen=True)
class Violation:
    """A rule that the experiment breaks."""

    key: str
    problem: str
    clause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.key}: {self.problem} ({self.clause})."


@dataclass(frozen=True, eq=False)
class Signalled:
    """All that one UE is told."""

    experiment: Experiment
    index: int
    section: UeSection
    dmrs: DmrsSection
    ports: Ports
    precoding: Precoding
    ptrs: Ptrs | None
    layouts: dict[int, Layout]
    """By slot in the frame."""

    @property
    def name(self) -> str:
        return f"ue.{self.index}"

    @property
    def ports_key(self) -> str:
        """The key that chose the ports."""
        if self.section.dci_value is not None:
            return f"{self.name}.dci_value"
        return f"{self.name}.{'rank' if self.section.rank and not self.section.ports else 'ports'}"

    @property
    def rank(self) -> int:
        return len(self.ports.ports)

    @property
    def uplink(self) -> bool:
        return self.experiment.link == "uplink"

    @property
    def dmrs_clause(self) -> str:
        return "TS 38.214 6.2.2" if self.uplink else "TS 38.214 5.1.6.2"

    @cached_property
    def cdm_groups(self) -> set[int]:
        return groups_of(self.dmrs.type, self.ports.ports)


def signalled(plan: Plan) -> list[Signalled]:
    experiment, ues = plan.experiment, []
    for index, section in enumerate(experiment.ue):
        ports = resolve_ports(experiment, index)
        precoding = resolve_precoding(experiment, index, len(ports.ports))
        ptrs = resolve_ptrs(experiment, index, ports, precoding)
        layouts = {g.slot: g.layout for grants in plan.slots for g in grants if g.ue.index == index}
        ues.append(
            Signalled(experiment, index, section, experiment.dmrs_of(index), ports, precoding, ptrs, layouts)
        )
    return ues

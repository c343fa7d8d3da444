"""What a rule reports."""

from dataclasses import dataclass

from ota.plan.grant import UePlan

ORTHOGONAL = 0.02
"""The highest correlation that rounded weights explain."""


@dataclass(frozen=True)
class Violation:
    """A rule that the experiment breaks."""

    key: str
    problem: str
    clause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.key}: {self.problem} ({self.clause})."


def ports_key(ue: UePlan) -> str:
    """Return the key that chose a UE's ports."""
    if ue.section.dci_value is not None:
        return f"{ue.name}.dci_value"
    return f"{ue.name}.{'rank' if ue.section.rank and not ue.section.ports else 'ports'}"


def dmrs_clause(ue: UePlan) -> str:
    return "TS 38.214 6.2.2" if ue.uplink else "TS 38.214 5.1.6.2"

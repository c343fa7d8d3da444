"""The [scheduling] section."""

from typing import Literal

from ota.experiment.section import Section

SchedulingRule = Literal[
    "pair-across-groups",
    "two-prb-grid",
    "no-data-in-double-dmrs",
    "rank4-time-codes",
    "even-prbs",
    "antenna-group-in-one-cdm-group",
    "antenna-group-across-cdm-groups",
]


class SchedulingSection(Section):
    assign: Literal["across-groups", "within-group"] = "across-groups"
    """How ports are chosen for UEs that give only a rank."""
    rules: tuple[SchedulingRule, ...] = ()
    """Proposed scheduling rules, which steer that choice and are checked."""

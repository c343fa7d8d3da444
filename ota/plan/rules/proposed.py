"""The proposed scheduling rules, which hold only when [scheduling] names them."""

from collections.abc import Callable, Iterator, Sequence

from ota.plan.grant import UePlan
from ota.plan.resolve.allocation import prb_runs
from ota.plan.resolve.scheduling import antenna_group_spans, uses_both_time_codes
from ota.plan.resolve.uplink_precoding import antenna_groups
from ota.plan.rules.base import Violation, ports_key
from ota.plan.rules.single import odd_run

Breach = tuple[str, str] | None
"""The key at fault and the problem."""


def _pair_across_groups(ue: UePlan, partners: Sequence[UePlan]) -> Breach:
    count = ue.pattern.cdm_groups
    usable = [p for p in ue.pattern.ports(ue.ports.length) if not (ue.ptrs and ue.pattern.uses_time_cover(p))]
    idle = set(range(count)).difference(ue.cdm_groups, *(other.cdm_groups for other in partners))
    for other in partners:
        if idle and other.index < ue.index and other.cdm_groups & ue.cdm_groups:
            return ports_key(ue), f"it shares a CDM group with {other.name} while group {min(idle)} is idle"
    if len(ue.cdm_groups) > -(-ue.rank * count // len(usable)) and ue.section.multi_trp != "sdm":
        return ports_key(ue), "its ports are spread over more CDM groups than they need"
    return None


def _two_prb_grid(ue: UePlan, partners: Sequence[UePlan]) -> Breach:
    carrier = ue.experiment.carrier
    edges = {edge for run in prb_runs(ue.experiment.prbs_of(ue.index)) for edge in (run.start, run.stop)}
    odd = [edge for edge in edges - {0, carrier.prbs} if (carrier.first_crb + edge) % 2]
    return (
        (f"{ue.name}.prbs", f"a paired allocation has an edge at PRB {min(odd)}, off the grid")
        if odd and partners
        else None
    )


def _no_data_in_double_dmrs(ue: UePlan, partners: Sequence[UePlan]) -> Breach:
    if not partners and ue.ports.length == 2 and ue.ports.cdm_groups_without_data < ue.pattern.cdm_groups:
        return "dmrs.cdm_groups_without_data", f"{ue.name} is alone, but has data in a double-symbol DMRS"
    return None


def _rank4_time_codes(ue: UePlan, partners: Sequence[UePlan]) -> Breach:
    if ue.rank == 4 and ue.section.ptrs is None and not uses_both_time_codes(ue.pattern, ue.ports.ports):
        return ports_key(ue), "rank 4 without PTRS uses only one time cover code"
    return None


def _even_prbs(ue: UePlan, partners: Sequence[UePlan]) -> Breach:
    run = odd_run(ue)
    return (f"{ue.name}.prbs", f"CRBs {run.start} to {run[-1]} are not whole pairs") if run else None


def _spans(ue: UePlan) -> list[int]:
    groups = antenna_groups(ue.experiment, ue.index, ue.rank)
    return antenna_group_spans(ue.pattern, ue.ports.ports, groups) if groups else []


def _antenna_group_in_one(ue: UePlan, partners: Sequence[UePlan]) -> Breach:
    spread = any(span > 1 for span in _spans(ue))
    return (ports_key(ue), "an antenna group's layers lie in several CDM groups") if spread else None


def _antenna_group_across(ue: UePlan, partners: Sequence[UePlan]) -> Breach:
    return (ports_key(ue), "an antenna group's layers lie in one CDM group") if 1 in _spans(ue) else None


_RULES: dict[str, Callable[[UePlan, Sequence[UePlan]], Breach]] = {
    "pair-across-groups": _pair_across_groups,
    "two-prb-grid": _two_prb_grid,
    "no-data-in-double-dmrs": _no_data_in_double_dmrs,
    "rank4-time-codes": _rank4_time_codes,
    "even-prbs": _even_prbs,
    "antenna-group-in-one-cdm-group": _antenna_group_in_one,
    "antenna-group-across-cdm-groups": _antenna_group_across,
}


def named_rules(ue: UePlan, partners: Sequence[UePlan]) -> Iterator[Violation]:
    for name in ue.experiment.scheduling.rules:
        if breach := _RULES[name](ue, partners):
            yield Violation(
                *breach, f"scheduling rule {name}", "Change the key, or take the rule out of [scheduling]"
            )

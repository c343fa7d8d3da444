"""The proposed scheduling rules, which hold only when [scheduling] names them."""

from collections.abc import Callable, Iterator, Sequence

from ota.nr.dmrs import cdm_group_count, ports_of, uses_time_cover
from ota.plan.resolve.allocation import prb_runs
from ota.plan.resolve.scheduling import antenna_group_spans, uses_both_time_codes
from ota.plan.resolve.uplink_precoding import antenna_groups
from ota.plan.rules.base import Signalled, Violation
from ota.plan.rules.single import odd_run

Breach = tuple[str, str] | None
"""The key at fault and the problem."""


def _pair_across_groups(ue: Signalled, partners: Sequence[Signalled]) -> Breach:
    count = cdm_group_count(ue.dmrs.type)
    usable = [
        p
        for p in ports_of(ue.dmrs.type, ue.ports.length)
        if not (ue.ptrs and uses_time_cover(ue.dmrs.type, p))
    ]
    idle = set(range(count)).difference(ue.cdm_groups, *(other.cdm_groups for other in partners))
    for other in partners:
        if idle and other.index < ue.index and other.cdm_groups & ue.cdm_groups:
            return ue.ports_key, f"it shares a CDM group with {other.name} while group {min(idle)} is idle"
    if len(ue.cdm_groups) > -(-ue.rank * count // len(usable)) and ue.section.multi_trp != "sdm":
        return ue.ports_key, "its ports are spread over more CDM groups than they need"
    return None


def _two_prb_grid(ue: Signalled, partners: Sequence[Signalled]) -> Breach:
    carrier = ue.experiment.carrier
    edges = {edge for run in prb_runs(ue.experiment.prbs_of(ue.index)) for edge in (run.start, run.stop)}
    odd = [edge for edge in edges - {0, carrier.prbs} if (carrier.first_crb + edge) % 2]
    return (
        (f"{ue.name}.prbs", f"a paired allocation has an edge at PRB {min(odd)}, off the grid")
        if odd and partners
        else None
    )


def _no_data_in_double_dmrs(ue: Signalled, partners: Sequence[Signalled]) -> Breach:
    if (
        not partners
        and ue.ports.length == 2
        and ue.ports.cdm_groups_without_data < cdm_group_count(ue.dmrs.type)
    ):
        return "dmrs.cdm_groups_without_data", f"{ue.name} is alone, but has data in a double-symbol DMRS"
    return None


def _rank4_time_codes(ue: Signalled, partners: Sequence[Signalled]) -> Breach:
    if ue.rank == 4 and ue.section.ptrs is None and not uses_both_time_codes(ue.dmrs.type, ue.ports.ports):
        return ue.ports_key, "rank 4 without PTRS uses only one time cover code"
    return None


def _even_prbs(ue: Signalled, partners: Sequence[Signalled]) -> Breach:
    run = odd_run(ue)
    return (f"{ue.name}.prbs", f"CRBs {run.start} to {run[-1]} are not whole pairs") if run else None


def _spans(ue: Signalled) -> list[int]:
    groups = antenna_groups(ue.experiment, ue.index, ue.rank)
    return antenna_group_spans(ue.dmrs.type, ue.ports.ports, groups) if groups else []


def _antenna_group_in_one(ue: Signalled, partners: Sequence[Signalled]) -> Breach:
    spread = any(span > 1 for span in _spans(ue))
    return (ue.ports_key, "an antenna group's layers lie in several CDM groups") if spread else None


def _antenna_group_across(ue: Signalled, partners: Sequence[Signalled]) -> Breach:
    return (ue.ports_key, "an antenna group's layers lie in one CDM group") if 1 in _spans(ue) else None


_RULES: dict[str, Callable[[Signalled, Sequence[Signalled]], Breach]] = {
    "pair-across-groups": _pair_across_groups,
    "two-prb-grid": _two_prb_grid,
    "no-data-in-double-dmrs": _no_data_in_double_dmrs,
    "rank4-time-codes": _rank4_time_codes,
    "even-prbs": _even_prbs,
    "antenna-group-in-one-cdm-group": _antenna_group_in_one,
    "antenna-group-across-cdm-groups": _antenna_group_across,
}


def named_rules(ue: Signalled, partners: Sequence[Signalled]) -> Iterator[Violation]:
    for name in ue.experiment.scheduling.rules:
        if breach := _RULES[name](ue, partners):
            yield Violation(
                *breach, f"scheduling rule {name}", "Change the key, or take the rule out of [scheduling]"
            )

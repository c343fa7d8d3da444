"""The grants of a closed loop: when they change, and the plan that each stands for."""

from bisect import bisect_right
from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ota.arrays import Complex
from ota.errors import InputError
from ota.experiment.adaptation import Steering
from ota.experiment.ptrs import PtrsSection
from ota.experiment.schema import Experiment
from ota.experiment.ue import UeSection
from ota.plan.beams import with_beams
from ota.plan.compile import compile_fixed, compile_plan
from ota.plan.frame import Plan
from ota.plan.grant import UePlan
from ota.plan.resolve.adaptive import (
    SHORTEST_DELAY_SLOTS,
    UeGrant,
    allowed_tpmis,
    chooses_precoder,
    granted,
    with_sections,
)
from ota.plan.resolve.port_rows import table_of

PLANS_KEPT = 16
MCS_PERIOD_SLOTS = 5
"""Between the grants of a UE that needs no SRS."""
LOCKING_SLOTS = 8
"""By which a receiver has found a signal that is on the air from the start."""
UNSTEERED = Steering()


@dataclass(frozen=True)
class GrantChange:
    """New grants, which travel in place of a PDCCH."""

    sample: int
    """Where the received stream begins to follow them: exactly with no `slot`, else within half a frame."""
    slot: int | None
    """The slots sent before them. None on a radio, which changes its frame between two captures."""
    grants: tuple[UeGrant, ...]
    steering: Steering = UNSTEERED
    beams: tuple[str, ...] = ()
    """Of each downlink UE, as `ota.plan.beams` writes them. No DCI tells a UE of these."""


_CHANGES = TypeAdapter(GrantChange)


def change_record(change: GrantChange) -> dict[str, Any]:
    record = asdict(change) | {"steering": change.steering.model_dump(mode="json", exclude_none=True)}
    return {key: value for key, value in record.items() if key != "beams" or value}


def parse_change(record: object, where: str) -> GrantChange:
    """Undo `change_record`."""
    try:
        return _CHANGES.validate_python(record)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"{where}: damaged: {'.'.join(map(str, problem['loc']))}: {problem['msg']}.\n"
            "Restore the file from a copy."
        ) from None


def precoder_varies(experiment: Experiment) -> bool:
    """Whether the DMRS's estimates are those of another precoder from grant to grant."""
    return experiment.learns_beams or any(map(chooses_precoder, experiment.ue))


def has_one_precoder(plan: Plan) -> bool:
    """Whether there is a DMRS, and all its estimates are through the plan's precoder."""
    return bool(plan.received_layers) and not precoder_varies(plan.experiment)


def is_steerable(experiment: Experiment) -> bool:
    return len(experiment.ue) == 1 and chooses_precoder(experiment.ue[0])


def steered(experiment: Experiment, steering: Steering) -> Experiment:
    """Return an experiment with a presenter's changes to what is sent."""
    if steering == UNSTEERED:
        return experiment
    if not is_steerable(experiment):
        raise InputError('Only a run of one UE whose rank or tpmi is "auto" can be steered.')
    ue = experiment.ue[0]
    assert ue.precoding is not None
    keys = steering.model_dump(include={"rank", "mcs"}, exclude_none=True)
    if steering.rank or steering.dmrs_type:
        keys = {"ports": None, "rank": ue.rank or len(ue.ports or (0,))} | keys
    keys["precoding"] = ue.precoding.model_copy(
        update=steering.model_dump(include={"tpmi", "codebook"}, exclude_none=True)
    )
    if steering.dmrs_type:
        keys["dmrs"] = ue.dmrs.model_copy(update={"type": steering.dmrs_type})
    if steering.ptrs_ports is not None:
        ptrs = (ue.ptrs or PtrsSection()).model_copy(update={"max_ports": steering.ptrs_ports})
        keys["ptrs"] = ptrs if steering.ptrs_ports else None
    return with_sections(experiment, [ue.model_copy(update=keys)])


def with_steered_channel(plan: Plan, steering: Steering) -> Plan:
    channel = plan.experiment.channel.model_copy(update=steering.channel)
    return replace(plan, experiment=plan.experiment.model_copy(update={"channel": channel}))


def deciding_slots(plan: Plan, from_dmrs: bool = False) -> frozenset[int]:
    """Return the slots of the frame after which grants are chosen: the first received from each sounding on.

    With `from_dmrs`, only those from whose DMRS an MCS is chosen.
    """
    frame = plan.ofdm.slots_per_frame
    due = set(plan.csi_rs if plan.experiment.learns_beams and not from_dmrs else ())
    for ue, section in enumerate(plan.experiment.ue):
        if chooses_precoder(section):
            due.update(() if from_dmrs else plan.srs_of(ue))
        elif section.mcs == "auto":
            due.update(range(0, frame, MCS_PERIOD_SLOTS))
    received = [slot for slot in range(frame) if plan.received_grants(slot)]
    return frozenset(min(received, key=lambda slot: (slot - first) % frame) for first in due)


def delay_slots(plan: Plan) -> int:
    return max(plan.experiment.adaptation.delay_slots, SHORTEST_DELAY_SLOTS)


def lead_in_slots(plan: Plan) -> int:
    """Return how many slots a loopback sends on DFT beams, and does not report, before the learnt ones."""
    if not plan.experiment.learns_beams:
        return 0
    first, frame = min(plan.csi_rs), plan.ofdm.slots_per_frame
    waits = (min((slot - first) % frame for slot in deciding_slots(own)) for own in plan.by_receiver())
    return max(first + max(waits), LOCKING_SLOTS) + delay_slots(plan)


def grant_of(ue: UePlan) -> UeGrant:
    entries, mcs = ue.precoding.entries, ue.ports.mcs
    return UeGrant(ue.index, ue.rank, entries[0].tpmi if entries else None, mcs if len(mcs) > 1 else mcs[0])


class Schedule:
    """Each end of a closed loop keeps one. The plans that it returns have no "auto" left."""

    def __init__(self, plan: Plan, changes: Iterable[GrantChange] = ()) -> None:
        self._plan, self._deciding = plan, deciding_slots(plan)
        self._dmrs: dict[Hashable, Complex] = {}
        self._widest = lru_cache(2)(self._compile_widest)
        self._plans = lru_cache(PLANS_KEPT)(self._compile)
        self._changes = [GrantChange(0, None, self.safest(UNSTEERED)), *changes]

    @property
    def latest(self) -> GrantChange:
        return self._changes[-1]

    def decides_after(self, slot: int) -> bool:
        return slot % len(self._plan.slots) in self._deciding

    def add(self, change: GrantChange) -> None:
        self._changes.append(change)

    def at(self, sample: int, slot: int | None = None) -> GrantChange:
        """Return the change in force at a received sample, or in the slot of the frame that starts there."""
        ofdm = self._plan.ofdm
        last = bisect_right(self._changes, sample + ofdm.frame_samples, key=lambda change: change.sample)
        for index in range(last - 1, 0, -1):
            change = self._changes[index]
            if change.slot is None or slot is None:
                has_begun = sample + ofdm.short_cp >= change.sample
            else:
                since = (slot - change.slot) % ofdm.slots_per_frame / ofdm.slots_per_frame
                has_begun = (sample - change.sample) / ofdm.frame_samples - since > -0.5
            if has_begun:
                return change
        return self._changes[0]

    def plan_at(self, sample: int, slot: int | None = None) -> Plan:
        change = self.at(sample, slot)
        return self.plan_of(change.grants, change.steering)

    def is_lead_in(self, sample: int, slot: int) -> bool:
        """Whether the slot that starts at a sample came before the first learnt beams."""
        return self._plan.experiment.learns_beams and self.at(sample, slot).sample == 0

    def forget_before(self, sample: int) -> None:
        first = bisect_right(self._changes, sample, key=lambda change: change.sample) - 1
        del self._changes[: max(first, 0)]

    def safest(self, steering: Steering, attempt: int = 0) -> tuple[UeGrant, ...]:
        """Return the grants for a link of which nothing is known: the lowest rank and MCS.

        Each further `attempt` uses other antennas, since those of the last may be blocked.
        """
        widest, grants = self.widest(steering), []
        for ue, section in zip(widest.ues, widest.experiment.ue, strict=True):
            rank, tpmi, mcs = ue.rank, grant_of(ue).tpmi, 0 if section.mcs == "auto" else section.mcs
            if chooses_precoder(section):
                rank, tpmis = min(allowed_tpmis(section).items())
                first = 0 if section.precoding and section.precoding.codebook else -1
                tpmi = tpmis[(first + attempt * (len(tpmis) // 2 | 1)) % len(tpmis)]
            grants.append(UeGrant(ue.index, rank, tpmi, mcs))
        return tuple(grants)

    def widest(self, steering: Steering) -> Plan:
        """Return the plan with the most layers that the steered keys allow. It keeps their "auto"."""
        return self._widest(steering.on_air)

    def plan_of(self, grants: tuple[UeGrant, ...], steering: Steering) -> Plan:
        return self._plans(grants, steering.on_air)

    def as_sent(self, change: GrantChange) -> Plan:
        """Return a change's plan with its beams, which a receiver does without."""
        return with_beams(self.plan_of(change.grants, change.steering), change.beams)

    def _compile_widest(self, steering: Steering) -> Plan:
        if steering == UNSTEERED:
            return self._plan
        plan = compile_plan(steered(self._plan.experiment, steering))
        if len(plan.layers) <= len(self._plan.layers):
            return plan
        if plan.experiment.ue[0].rank != "auto":
            raise InputError(f"ue.0.rank: this run began with room for {len(self._plan.layers)} layers.")
        return compile_plan(
            with_sections(plan.experiment, [_capped(plan.experiment.ue[0], self._plan.ues[0])])
        )

    def _compile(self, grants: tuple[UeGrant, ...], steering: Steering) -> Plan:
        widest = self.widest(steering)
        if widest.experiment.receiver.evm_reference == "auto":
            # The transmitter that follows our grants sends our payload too.
            receiver = widest.experiment.receiver.model_copy(update={"evm_reference": "sent"})
            widest = replace(widest, experiment=widest.experiment.model_copy(update={"receiver": receiver}))
        if [grant.ue for grant in grants] != list(range(len(widest.ues))):
            raise InputError(f"the grants are not those of the experiment's {len(widest.ues)} UEs.")
        sections = [
            granted(
                _configured_as(section, ue) if section.rank == "auto" else section,
                grant.rank,
                grant.tpmi,
                grant.mcs,
            )
            for section, ue, grant in zip(widest.experiment.ue, widest.ues, grants, strict=True)
        ]
        if len(sections) == 1 and widest.experiment.ue[0].rank == "auto":
            sections = [_on_first_ports(sections[0], widest.ues[0])]
        elif steering.rank and not steering.dmrs_type:
            sections = [_on_first_ports(_configured_as(sections[0], self._plan.ues[0]), self._plan.ues[0])]
        try:
            return compile_fixed(with_sections(widest.experiment, sections), self._dmrs)
        except InputError as error:
            if ".ptrs.association" not in str(error):
                raise
        # Value 0, the first layer of each PTRS port, is in every table (TS 38.212 7.3.1.1.2).
        sections = [
            own.model_copy(update={"ptrs": own.ptrs.model_copy(update={"association": 0})})
            if own.ptrs and chooses_precoder(section)
            else own
            for own, section in zip(sections, widest.experiment.ue, strict=True)
        ]
        return compile_fixed(with_sections(widest.experiment, sections), self._dmrs)


def _on_first_ports(section: UeSection, widest: UePlan) -> UeSection:
    """Let each layer keep its DMRS port from rank to rank, wherever the standard's table has such a row."""
    assert isinstance(section.rank, int)
    ports, length = widest.ports.ports[: section.rank], widest.dmrs.max_length or widest.dmrs_length
    table = table_of(with_sections(widest.experiment, [section]), 0, section.rank, length)
    wanted = ports, 1, widest.cdm_groups_without_data
    rows = table.rows if table and not widest.experiment.scheduling.rules else ()
    if any((row.ports, row.front_load_symbols, row.cdm_groups_without_data) == wanted for row in rows):
        return section.model_copy(update={"ports": ports})
    return section


def _capped(section: UeSection, widest: UePlan) -> UeSection:
    assert section.precoding is not None
    return section.model_copy(
        update={"precoding": section.precoding.model_copy(update={"max_rank": widest.rank})}
    )


def _configured_as(section: UeSection, widest: UePlan) -> UeSection:
    """Fix maxRank and maxLength, which RRC sets once, so that every grant is read in the same tables."""
    assert section.precoding is not None
    dmrs = section.dmrs.model_copy(update={"max_length": widest.dmrs.max_length or widest.dmrs_length})
    return (section if section.precoding.max_rank else _capped(section, widest)).model_copy(
        update={"dmrs": dmrs}
    )

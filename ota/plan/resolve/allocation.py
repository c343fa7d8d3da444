"""The PRBs and symbols of a grant, hop by hop, and the symbols among them that carry DMRS."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.nr import dmrs_positions
from ota.plan.resolve.port_rows import key_of

_WIDE_OFFSETS = (0, 4, 7, 11)


@dataclass(frozen=True)
class Hop:
    """Symbols that share their PRBs: the whole grant, or half of it with hopping inside the slot."""

    symbols: range
    shares: tuple[tuple[int, ...], ...]
    """The PRBs, ascending: one share, or one for each TRP under an FDM scheme."""
    dmrs_positions: tuple[int, ...]

    @property
    def prbs(self) -> list[int]:
        return sorted(prb for share in self.shares for prb in share)


def check_prbs(experiment: Experiment, ue: int) -> None:
    """Refuse an allocation that leaves the carrier."""
    section, prbs = experiment.ue[ue], experiment.prbs_of(ue)
    if section.prb_set is not None and (section.first_prb or section.prbs is not None):
        raise InputError(
            f"ue.{ue}.prb_set: first_prb and prbs also say which PRBs are used.\nGive them or prb_set, "
            "not both."
        )
    if len(set(prbs)) < len(prbs):
        raise InputError(f"ue.{ue}.prb_set: a PRB is listed twice.\nList each once.")
    if not prbs or prbs[-1] >= experiment.carrier.prbs:
        key = "prb_set" if section.prb_set else "prbs" if prbs else "first_prb"
        raise InputError(
            f"ue.{ue}.{key}: the allocation reaches PRB {max(prbs, default=section.first_prb)}, but the "
            f"carrier's last is {experiment.carrier.prbs - 1}.\nAllocate fewer or lower PRBs, "
            "or widen carrier.prbs."
        )


def check_symbols(experiment: Experiment, ue: int) -> None:
    """Refuse an allocation that leaves the slot."""
    symbols, count = experiment.symbols_of(ue), experiment.carrier.symbols_per_slot
    if experiment.ue[ue].symbols == 0:
        if experiment.ue[ue].srs is None:
            raise InputError(
                f"ue.{ue}.symbols: with 0 the UE sends nothing.\nUse at least 1, or add [ue.srs]."
            )
    elif not symbols or symbols.stop > count:
        raise InputError(
            f"ue.{ue}.symbols: the allocation reaches symbol {max(symbols, default=symbols.start)}, but the "
            f"slot's last is {count - 1}.\nUse fewer symbols, or a lower first_symbol."
        )


def scheduled_hops(
    experiment: Experiment, ue: int, dmrs_length: int, prg_size: int | None, slot: int
) -> tuple[Hop, ...]:
    """Return a UE's allocation in a slot of the frame (TS 38.214 5.1.2, 6.1.2, 6.3.1)."""
    section, prbs = experiment.ue[ue], experiment.prbs_of(ue)
    if not experiment.symbols_of(ue):
        return ()
    second = _second_hop(experiment, ue)
    hop_prbs = [prbs, second] if section.frequency_hopping == "intra-slot" else [(prbs, second)[slot % 2]]
    hops = []
    for hop, (symbols, used) in enumerate(zip(_hop_symbols(experiment, ue), hop_prbs, strict=True)):
        shares: tuple[tuple[int, ...], ...] = (used,)
        if section.multi_trp.startswith("fdm"):
            shares = trp_prbs(used, prg_size, experiment.carrier.first_crb)
            if not shares[1]:
                raise InputError(
                    f"ue.{ue}.multi_trp: the allocation leaves no PRB for the second TRP "
                    "(TS 38.214 5.1.2.3).\n"
                    "Allocate at least two PRBs, in two precoding groups."
                )
        hops.append(Hop(symbols, shares, _dmrs_positions(experiment, ue, dmrs_length, hop)))
    return tuple(hops)


def trp_prbs(prbs: Sequence[int], prg_size: int | None, first_crb: int) -> tuple[tuple[int, ...], ...]:
    """Return each TRP's PRBs under an FDM scheme: halves, or alternate PRGs (TS 38.214 5.1.2.3)."""
    if prg_size is None:
        half = (len(prbs) + 1) // 2
        return tuple(prbs[:half]), tuple(prbs[half:])
    groups = [list(group) for _, group in groupby(prbs, lambda prb: (first_crb + prb) // prg_size)]
    return tuple(tuple(prb for group in groups[trp::2] for prb in group) for trp in (0, 1))


def prb_runs(prbs: Sequence[int], prg_size: int | None = None, first_crb: int = 0) -> list[range]:
    """Return ascending PRBs as runs of adjacent ones, split where a precoding group starts."""
    runs: list[range] = []
    for prb in prbs:
        if runs and runs[-1].stop == prb and not (prg_size and (first_crb + prb) % prg_size == 0):
            runs[-1] = range(runs[-1].start, prb + 1)
        else:
            runs.append(range(prb, prb + 1))
    return runs


def _hop_symbols(experiment: Experiment, ue: int) -> list[range]:
    symbols = experiment.symbols_of(ue)
    if experiment.ue[ue].frequency_hopping != "intra-slot":
        return [symbols]
    if len(symbols) < 2:
        raise InputError(f"ue.{ue}.frequency_hopping: one symbol cannot make two hops.\nUse more symbols.")
    return [symbols[: len(symbols) // 2], symbols[len(symbols) // 2 :]]


def _second_hop(experiment: Experiment, ue: int) -> tuple[int, ...]:
    section, prbs, carrier_prbs = experiment.ue[ue], experiment.prbs_of(ue), experiment.carrier.prbs
    where = f"ue.{ue}.frequency_hopping"
    if section.frequency_hopping == "none":
        if section.hop_offset_prbs is not None:
            raise InputError(
                f"ue.{ue}.hop_offset_prbs: the UE does not hop.\n"
                'Set frequency_hopping to "intra-slot" or "inter-slot", or remove the offset.'
            )
        return prbs
    if experiment.link != "uplink" or section.multi_trp.startswith("fdm"):
        raise InputError(
            f"{where}: only a PUSCH hops, and it has no FDM scheme (TS 38.214 6.3).\nRemove the key."
        )
    if len(prb_runs(prbs)) > 1:
        raise InputError(f"{where}: only adjacent PRBs can hop (TS 38.214 6.3.1).\nUse first_prb and prbs.")
    offset = carrier_prbs // 2 if section.hop_offset_prbs is None else section.hop_offset_prbs
    start = (prbs[0] + offset) % carrier_prbs
    if start + len(prbs) > carrier_prbs:
        raise InputError(
            f"ue.{ue}.hop_offset_prbs: the second hop would take PRBs {start} to {start + len(prbs) - 1}, "
            f"but the carrier's last is {carrier_prbs - 1} "
            "(TS 38.214 6.3.1).\nUse fewer prbs, or another offset."
        )
    return tuple(range(start, start + len(prbs)))


def _dmrs_positions(experiment: Experiment, ue: int, length: int, hop: int) -> tuple[int, ...]:
    section, symbols = experiment.dmrs_of(ue), _hop_symbols(experiment, ue)[hop]
    if section.symbols is not None:
        return _explicit_positions(experiment, ue, length, symbols)
    additional = section.additional_position
    if additional is None:
        additional = 2 if section.before_rrc else 1
    if section.positions != "standard":
        positions = _proposed_positions(experiment, ue, length, hop, additional)
    else:
        positions = _table_positions(experiment, ue, length, hop, additional)
    if positions is None:
        raise InputError(_missing_entry(experiment, ue, length, additional))
    if positions[0] < symbols.start or positions[-1] + length > symbols.stop:
        raise InputError(
            f"ue.{ue}.symbols: DMRS falls on symbols {', '.join(map(str, positions))}, which symbols "
            f"{symbols.start} to {symbols[-1]} do not hold (TS 38.211 {_clause(experiment)}).\n"
            'Start at symbol 0 and use more symbols, or use mapping = "B".'
        )
    return positions


def _table_positions(
    experiment: Experiment, ue: int, length: int, hop: int, additional: int, mapping: str | None = None
) -> tuple[int, ...] | None:
    section, symbols = experiment.ue[ue], _hop_symbols(experiment, ue)[hop]
    mapping = mapping or section.mapping
    l0 = experiment.dmrs_of(ue).type_a_position if mapping == "A" else 0
    if section.frequency_hopping == "intra-slot":
        # A double-symbol DMRS, which the standard lacks here, is the front-loaded one of each hop alone.
        found = dmrs_positions.hop_positions(mapping, l0, len(symbols), additional * (length == 1), hop)
        return None if found is None else tuple(symbols.start + offset for offset in found)
    origin = 0 if mapping == "A" else symbols.start
    found = dmrs_positions.additional_positions(
        experiment.link, mapping, length, symbols.stop - origin, additional
    )
    return None if found is None else tuple(origin + offset for offset in (l0, *found))


def _proposed_positions(
    experiment: Experiment, ue: int, length: int, hop: int, additional: int
) -> tuple[int, ...] | None:
    section, name = experiment.ue[ue], experiment.dmrs_of(ue).positions
    hops = section.frequency_hopping == "intra-slot"
    if experiment.link != "uplink" or (hops and (name == "late-start" or length == 1)):
        raise InputError(
            f"{key_of(experiment, ue, 'positions')}: the proposed positions are for a PUSCH that does not "
            'hop inside the slot, or with "wide" one that hops with double-symbol DMRS.\n'
            'Use positions = "standard", or list the symbols in dmrs.symbols.'
        )
    # A late start puts the first DMRS on the first symbol, which is what mapping B does.
    late = section.first_symbol and name != "wide"
    positions = _table_positions(experiment, ue, length, hop, additional, "B" if late else None)
    if positions is None or additional < 3 or hops or name == "late-start":
        return positions
    return tuple(positions[0] + offset for offset in _WIDE_OFFSETS)


def _explicit_positions(experiment: Experiment, ue: int, length: int, hop: range) -> tuple[int, ...]:
    section, symbols = experiment.dmrs_of(ue), experiment.symbols_of(ue)
    if section.positions != "standard":
        raise InputError(
            f"{key_of(experiment, ue, 'symbols')}: dmrs.positions also says where DMRS "
            "lies.\nGive one of the two."
        )
    listed = sorted(section.symbols or ())
    if any(second - first < length for first, second in pairwise(listed)):
        raise InputError(
            f"{key_of(experiment, ue, 'symbols')}: two DMRS of ue.{ue} share a symbol.\n"
            "List each once, and only the first symbol of a double-symbol DMRS."
        )
    positions = tuple(position for position in listed if position in hop)
    if (
        listed[0] < symbols.start
        or listed[-1] >= symbols.stop
        or not positions
        or positions[-1] + length > hop.stop
    ):
        raise InputError(
            f"{key_of(experiment, ue, 'symbols')}: {listed} does not fit ue.{ue}, "
            f"which has symbols {symbols.start} to {symbols[-1]}.\n"
            "Put every DMRS inside the allocation, and at least one inside each hop."
        )
    return positions


def _missing_entry(experiment: Experiment, ue: int, length: int, additional: int) -> str:
    section, clause = experiment.ue[ue], f"TS 38.211 {_clause(experiment)}"
    if section.frequency_hopping == "intra-slot":
        return (
            f"ue.{ue}.frequency_hopping: with mapping A, hopping inside the slot needs at least 4 symbols a "
            f'hop ({clause}).\nUse more symbols, mapping B, or "inter-slot".'
        )
    if length == 2 and additional > 1:
        return (
            f"{key_of(experiment, ue, 'additional_position')}: double-symbol DMRS has no position "
            f"{additional} ({clause}).\n"
            "Use 0 or 1, or single-symbol DMRS."
        )
    lasting = dmrs_positions.durations(experiment.link, section.mapping, length)
    counted = " from the slot's start" if section.mapping == "A" else ""
    return (
        f"ue.{ue}.symbols: mapping {section.mapping} with "
        f"{('single', 'double')[length - 1]}-symbol DMRS lasts {lasting.start} to {lasting[-1]} "
        f"symbols{counted} ({clause}).\nChange symbols or mapping."
    )


def _clause(experiment: Experiment) -> str:
    return "6.4.1.1.3" if experiment.link == "uplink" else "7.4.1.1.2"

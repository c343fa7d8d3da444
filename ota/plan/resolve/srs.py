"""From the keys of [ue.srs] to a resource."""

from dataclasses import fields

from ota.errors import InputError
from ota.experiment.schema import Experiment
from ota.nr.srs import BANDWIDTHS, CYCLIC_SHIFTS, SrsResource

_SYMBOL_COUNTS = (1, 2, 4, 8, 10, 12, 14)


def resolve_srs(experiment: Experiment, ue: int, antennas: int) -> SrsResource | None:
    """Return a UE's SRS with its defaults filled in. What its formulas do not cover is refused."""
    section, carrier = experiment.ue[ue].srs, experiment.carrier
    if section is None:
        return None

    def require(holds: bool, key: str, problem: str, remedy: str) -> None:
        if not holds:
            raise InputError(f"ue.{ue}.srs{key}: {problem} (TS 38.211 6.4.1.4).\n{remedy}.")

    require(experiment.link == "uplink", "", "only a UE sends SRS", 'Set link = "uplink", or remove [ue.srs]')
    ports, comb, shifts = section.ports or antennas, section.comb, CYCLIC_SHIFTS[section.comb]
    require(
        ports in (1, 2, 4, 8),
        ".ports",
        f"the UE has {antennas} antennas, and an SRS has 1, 2, 4 or 8 ports",
        "Give one of them",
    )
    require(ports == 8 or not section.tdm, ".tdm", f"it is for 8 ports, not {ports}", "Set ports = 8")
    require(
        section.comb_offset < comb, ".comb_offset", f"comb {comb} has {comb} offsets", f"Use 0 to {comb - 1}"
    )
    require(
        section.cyclic_shift < shifts,
        ".cyclic_shift",
        f"comb {comb} has {shifts} shifts",
        f"Use 0 to {shifts - 1}",
    )
    per_hop = section.repetition * (1 + section.tdm)
    fewest = next((count for count in _SYMBOL_COUNTS if count % per_hop == 0), 1)
    symbols: int = section.symbols or fewest
    require(
        symbols % per_hop == 0,
        ".repetition" if section.repetition > 1 else ".symbols",
        f"each hop takes {per_hop} symbols, which does not divide the resource's {symbols}",
        f"Make symbols a multiple of {'twice the ' * section.tdm}repetition",
    )
    last = carrier.symbols_per_slot - symbols
    first_symbol = last if section.first_symbol is None else section.first_symbol
    require(
        0 <= first_symbol <= last,
        ".first_symbol",
        f"{symbols} symbols from there do not fit in the slot",
        "Start earlier, or use fewer symbols",
    )
    period = section.period_slots
    require(
        section.offset_slots < period,
        ".offset_slots",
        f"the period is {period} slots",
        f"Use 0 to {period - 1}",
    )
    # The shift counts from point A if that puts it in the bandwidth part, which here is the carrier.
    shift = section.frequency_shift - carrier.first_crb * (carrier.first_crb <= section.frequency_shift)
    widest = max((c for c, row in enumerate(BANDWIDTHS) if shift + row[0] <= carrier.prbs), default=0)
    keys = {field.name: getattr(section, field.name) for field in fields(SrsResource)}
    keys.update(
        {
            "ports": ports,
            "symbols": symbols,
            "first_symbol": first_symbol,
            "frequency_shift": shift,
            "c_srs": widest if section.c_srs is None else section.c_srs,
            "sequence_id": carrier.cell_id if section.sequence_id is None else section.sequence_id,
        }
    )
    return SrsResource(**keys)

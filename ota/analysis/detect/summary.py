"""What a detection says beyond an experiment's keys."""

from collections.abc import Mapping
from typing import Any

from ota.analysis.detect.scrambling import GoldDmrs
from ota.analysis.detect.search import Sighting


def outline_of(sighting: Sighting) -> dict[str, Any]:
    """Return a grant's outline, with the keys' own names where they have one."""
    outline, grid, dmrs = sighting.outline, sighting.grid, sighting.dmrs
    middle = outline.origin + outline.subcarriers.mean() - grid.ofdm.fft_size // 2
    return {
        "scrambling_id": dmrs.low // 2 if isinstance(dmrs, GoldDmrs) else None,
        "n_scid": dmrs.low % 2 if isinstance(dmrs, GoldDmrs) else None,
        "type": sighting.dmrs_type,
        "cdm_group": outline.cdm_group,
        "first_crb": outline.prbs[0] if isinstance(dmrs, GoldDmrs) else None,
        "prbs": len(outline.prbs),
        "offset_hz": round(float(middle * grid.ofdm.scs_hz + grid.prefixes.cfo_hz)),
        "first_symbol": outline.symbols.start,
        "symbols": len(outline.symbols),
        "dmrs_symbols": list(outline.dmrs_symbols),
        "slots": sorted(set(grid.slot_numbers[list(outline.slots)].tolist())),
    }


def agreement(sighting: Sighting, given: Mapping[str, Any]) -> int:
    """Return how many of the given keys a grant has."""
    seen = outline_of(sighting)
    first_crb = (
        given.get("carrier.first_crb", 0)
        - given.get("dmrs.reference_crb", 0)
        + given.get("ue.0.first_prb", -9999)
    )
    return (
        (seen["scrambling_id"] in given.get("dmrs.scrambling_ids", [given.get("carrier.cell_id", -1)]))
        + (seen["first_crb"] == first_crb)
        + (seen["n_scid"] == given.get("dmrs.n_scid", -1))
        + sum(seen[key] == given.get(f"ue.0.{key}") for key in ("prbs", "first_symbol", "symbols"))
    )


def sentences(summary: Mapping[str, Any]) -> list[str]:
    """Return what a summary says that is no key of the experiment."""
    slot = "A slot of unknown number" if summary["slot"] is None else f"Slot {summary['slot']}"
    labels = "".join(f" ({label})" for label in summary["labels"])
    count = summary["slots_seen"]
    lines = [
        f"A grant in {count} slot{'s' * (count != 1)} of {summary['recording']}{labels}.",
        f"{slot} begins at sample {summary['start_sample']:,}.",
        f"The carrier's centre is {summary['offset_hz']:+z,.0f} Hz from the recording's.",
    ]
    if summary["evm_percent"] is not None:
        lines.append(f"With these settings its first slots have an EVM of {summary['evm_percent']:.2f}%.")
    if summary["inverted"]:
        lines.append("The spectrum is inverted: analyze it with --conjugate.")
    elif summary["inverted"] is None:
        lines.append("An inverted spectrum, with another pusch_identity, would fit equally.")
    for other in summary["other_grants"]:
        last = other["first_symbol"] + other["symbols"] - 1
        kind, place = "DFT-s-OFDM", f"round {other['offset_hz'] / 1e6:+.2f} MHz"
        if other["scrambling_id"] is not None:
            kind = f"scrambling ID {other['scrambling_id']}, n_scid {other['n_scid']}"
            place = f"from CRB {other['first_crb']}"
        lines.append(
            f"Another grant: {kind}, {other['prbs']} PRBs {place}, "
            f"symbols {other['first_symbol']} to {last}, slots {other['slots']}."
        )
    return lines

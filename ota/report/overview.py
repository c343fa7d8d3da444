"""A run's summary in words and tables, for its report, a comparison and a notebook."""

from collections.abc import Sequence
from pathlib import PureWindowsPath

from ota.report.pages import NOT_MEASURED, Notice, Page, Panel, Table, Tile, shown
from ota.results.header import RunHeader
from ota.results.limits import count_of
from ota.results.metrics import EVM_REFERENCES, METRICS, PORT_METRICS
from ota.results.tally import Summary

SOUNDED = "The ports were sounded and not equalized: there is no EVM or BLER, and SINR is power over noise."
MAX_INCIDENTS_SHOWN = 5
ARRIVED = {True: "yes", False: "NO", None: "unsure"}
PORT_PLACES = {
    "ue": "UE",
    "layer": "Layer",
    "port": "DMRS port",
    "cdm_group": "CDM group",
    "codeword": "Codeword",
    "ptrs_port": "PTRS port",
}


def overview(header: RunHeader, summary: Summary) -> Page:
    """Return the top of a run's page: all that needs no plot."""
    ports = Panel("Ports", table=port_table(summary), wide=True)
    return Page(
        title=header.name or "Run",
        subtitle=setting(header),
        description=header.description,
        labels=summary["labels"],
        notices=notices(summary),
        tiles=_tiles(summary),
        panels=[ports] if summary["slots_received"] else [],
        footer=f"Started {header.started} · ota {header.ota_version} · format {header.format_version}",
    )


def setting(header: RunHeader) -> str:
    layers, ues = len(header.ports), len({layer.ue for layer in header.ports})
    return " · ".join(
        [
            f"{header.link.capitalize()}, {layers} layer{'s' * (layers > 1)}" + f" of {ues} UEs" * (ues > 1),
            f"{header.prbs} PRBs at {header.scs_khz} kHz",
            f"{header.frequency_hz / 1e6:.10g} MHz",
            f"{header.sample_rate_hz / 1e6:g} MS/s",
            blocks(header.estimator, header.equalizer),
            PureWindowsPath(header.recording).name or header.radio,
        ]
    )


def blocks(estimator: str, equalizer: str) -> str:
    return f"{estimator} estimator, {equalizer} equalizer"


def incidents(summary: Summary, key: str) -> list[str]:
    """Return the first few `events` or `port_faults`, and a count of the rest."""
    texts = [each["message"] for each in (summary[key] or [])[:MAX_INCIDENTS_SHOWN]]
    rest = (count_of(summary, key) or 0) - len(texts)
    return texts + [f"{rest:,} more. See {key} in summary.json."] * (rest > 0)


def slot_losses(summary: Summary) -> str:
    missing = f", {summary['slots_missing']:,} with no signal" if summary["slots_missing"] else ""
    return f"{summary['slots_lost']:,} lost{missing}"


def notices(summary: Summary) -> list[Notice]:
    faults = ", ".join(f"{count} {kind}" for kind, count in summary["radio_counters"].items() if count)
    errors = [summary["error"], "\n".join([*summary["limits_missed"], *summary["advice"]])]
    errors += (f"Port check: {text}" for text in incidents(summary, "port_faults"))
    if not summary["slots_received"] and not summary["error"]:
        errors.append("No slot was received.")
    warnings = [
        faults and f"The radio counted: {faults}.",
        *(text for text in summary["warnings"] if not any(text in advice for advice in summary["advice"])),
        *(f"Event: {text}" for text in incidents(summary, "events")),
        *(f"Non-standard: {reason}" for reason in summary["non_standard"]),
    ]
    sounded = summary["slots_received"] and summary["evm_percent"] is None
    notes = [
        sounded and SOUNDED,
        *summary["notes"],
    ]
    return [
        *(Notice("error", text) for text in errors if text),
        *(Notice("warning", text) for text in warnings if text),
        *(Notice("note", text) for text in notes if text),
    ]


def cell(row: Summary, metric: str) -> str:
    return shown(row[metric], METRICS[metric].form)


def interval(bounds: list[float] | None) -> str:
    return NOT_MEASURED if bounds is None else f"{bounds[0]:.3g} to {bounds[1]:.3g}"


def codeword_table(summary: Summary) -> Table:
    harq = any(row["bler"] != row["residual_bler"] for row in summary["codewords"])
    rates = [*["first_bler", "residual_bler"] * harq, "ber"]
    headings = ["UE", "Codeword", "Blocks", "Failed", "BLER", "95% interval"]
    return Table(
        [*headings, *(METRICS[key].label for key in rates), "Mbit/s", "Of maximum"],
        [
            [
                *(row[key] for key in ("ue", "codeword", "blocks", "block_errors")),
                cell(row, "bler"),
                interval(row["bler_interval"]),
                *(cell(row, key) for key in (*rates, "throughput_mbps")),
                shown(row["throughput_fraction"], ".1%"),
            ]
            for row in summary["codewords"]
        ],
    )


def _tiles(summary: Summary) -> list[Tile]:
    tiles = [Tile("Slots", shown(summary["slots_received"], ",d"), slot_losses(summary))]
    if summary["evm_percent"] is not None:
        reference = EVM_REFERENCES[summary["evm_reference"]]
        if summary["evm_median_percent"] is not None:
            reference += f"; median {cell(summary, 'evm_median_percent')}%"
        tiles.append(Tile("EVM", shown(summary["evm_percent"], ".2f", "%"), reference))
    if summary["bler"] is not None:
        share = shown(summary["throughput_fraction"], ".1%", " of the maximum")
        tiles.append(
            Tile("BLER", shown(summary["bler"], ".3g"), f"95%: {interval(summary['bler_interval'])}")
        )
        tiles.append(Tile("Throughput", shown(summary["throughput_mbps"], ".1f", " Mbit/s"), share))
    if summary["nmse_db"] is not None:
        tiles.append(Tile("NMSE", shown(summary["nmse_db"], ".1f", " dB"), "against the true channel"))
    if summary["cfo_hz"] is not None:
        clock = "" if summary["clock_ppm"] is None else f"clock {shown(summary['clock_ppm'], '.2f', ' ppm')}"
        tiles.append(Tile("Frequency offset", shown(summary["cfo_hz"], ",.0f", " Hz"), clock))
    if summary["carrier_leakage_dbc"] is not None:
        tiles.append(Tile("Carrier leakage", f"{cell(summary, 'carrier_leakage_dbc')} dBc", "removed"))
    return tiles


def port_table(summary: Summary, metrics: Sequence[str] = PORT_METRICS) -> Table:
    ports = summary["ports"]
    measured = [key for key in metrics if any(port[key] is not None for port in ports)]
    columns = {title: [shown(port[key], "d") for port in ports] for key, title in PORT_PLACES.items()}
    if ports[0]["antennas"] is not None:
        columns["Antennas"] = [port["antennas"] for port in ports]
    if any(port["arrived"] is not None for port in ports):
        columns["Arrived"] = [ARRIVED[port["arrived"]] for port in ports]
    columns |= {METRICS[key].heading: [cell(port, key) for port in ports] for key in measured}
    return Table(list(columns), list(zip(*columns.values(), strict=True)))

"""report.html: one run on one self-contained page."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ota.analysis import profiles
from ota.analysis.sounding.figures import sound
from ota.experiment.text import read_text
from ota.report import figures
from ota.report.grant_panels import grant_panels
from ota.report.overview import codeword_table, overview
from ota.report.pages import Panel, Table, shown, write_page
from ota.report.plan_panels import planned_panels
from ota.report.sounding_panels import sounding_panels
from ota.report.style import embed, plot_style
from ota.results import folder as names
from ota.results.records import KeptSlot
from ota.results.run import Run
from ota.results.soundings import sounded
from ota.results.statistics import decibels

MAX_KEPT_SLOTS = 8
MAX_CONSTELLATION_POINTS = 3000


def write_report(run: Run, out: Path | None = None) -> Path:
    """Write the report of a finished or unfinished run, by default into its folder."""
    if "transmitter" in run.summary:
        from ota.report.transmitter_page import write_transmitter_report

        return write_transmitter_report(run, out)
    page = overview(run.header, run.summary)
    kept = list(run.details(at_most=MAX_KEPT_SLOTS))
    with plot_style():
        panels = [
            *_constellation_panel(run, kept),
            *page.panels,
            *grant_panels(run),
            *sounding_panels(run, sound(run)),
            *_srs_panels(run),
            *_channel_panels(run, kept),
            *_time_panels(run),
            *planned_panels(run, has_channel=bool(kept)),
        ]
    panels.append(_settings_panel(run, wide=sum(not panel.wide for panel in panels) % 2 == 0))
    if run.summary["port_faults"] is None:  # A run that did not check its ports as it went.
        faults = [notice for panel in panels for notice in panel.notices if notice.kind == "error"]
        page = replace(page, notices=[*page.notices, *faults])
    page = replace(page, panels=panels)
    return write_page(out or run.path / names.REPORT, page)


def constellation_image(run: Run, kept: Sequence[KeptSlot]) -> str:
    """Return the picture of the equalized symbols, or nothing if the ports were only sounded."""
    if not kept:
        return ""
    points = np.concatenate([slot.constellation for slot in _alike(run, kept)], axis=1)
    if not np.isfinite(points).any():
        return ""
    titles = [
        f"{name} · {shown(port['evm_percent'], '.1f', '%')}"
        for name, port in zip(run.header.port_names, run.summary["ports"], strict=True)
    ]
    spread = np.linspace(0, points.shape[1] - 1, min(points.shape[1], MAX_CONSTELLATION_POINTS), dtype=int)
    return embed(figures.constellations(points[:, spread], titles))


def _alike(run: Run, kept: Sequence[KeptSlot]) -> Sequence[KeptSlot]:
    """A closed loop's slots differ in their modulation, so only the last is drawn."""
    return kept[-1:] if run.experiment.is_adaptive else kept


def _constellation_panel(run: Run, kept: Sequence[KeptSlot]) -> Iterator[Panel]:
    if image := constellation_image(run, kept):
        drawn = _some(_alike(run, kept))
        caption = f"Equalized data of {drawn}, with each layer's DMRS port and its EVM over the run."
        yield Panel("Constellations", caption, image=image, wide=len(run.header.ports) > 2)


def _channel_panels(run: Run, kept: Sequence[KeptSlot]) -> Iterator[Panel]:
    if not kept:
        if run.summary["slots_received"]:
            yield Panel(
                "Channel", "No estimate was kept. Set record.channel_every above 0 to see it.", wide=True
            )
        return
    header, last, ports = run.header, kept[-1], run.header.port_names
    megahertz = profiles.frequencies_hz(last.h.shape[-1], header.scs_khz) / 1e6
    magnitude = decibels(profiles.frequency_response(last.h))
    yield Panel(
        "Channel magnitude",
        f"Received slot {last.index}, mean power over the antennas.",
        image=embed(figures.port_curves(megahertz, magnitude, ports, "MHz from the carrier's centre", 40)),
    )
    leakages = [slot.leakage for slot in kept if slot.leakage is not None]
    if len(ports) > 1 and leakages:
        leakage = decibels(profiles.relative_leakage(profiles.known_mean(leakages, axis=0)))
        yield Panel(
            "Leakage between ports",
            f"Power of each sent layer in each equalized one, over {_some(leakages)}.",
            image=embed(figures.matrix(leakage, ports, ports, ("Sent", "Equalized"), 50)),
        )
    gains = decibels(profiles.known_mean([profiles.antenna_gains(slot.h) for slot in kept], axis=0))
    if gains.size > 1:
        antennas = [f"rx {antenna}" for antenna in range(len(gains))]
        unknown = " Leakage is shown only where layers are equalized and the sent symbols known."
        yield Panel(
            "Ports at each antenna",
            f"Mean channel power over {_some(kept)}." + unknown * (len(ports) > 1 and not leakages),
            image=embed(figures.matrix(gains, antennas, ports, ("Port", "Antenna"), 30)),
        )
    others = ", ".join(map(str, last.co_scheduled_ports))
    yield Panel(
        "Resource grid",
        f"Received power in slot {last.slot} of the frame, mean over the antennas. ▼ starts a DMRS."
        + f" Other UEs' ports suppressed: {others}." * bool(others),
        image=embed(figures.resource_grid(decibels(last.grid_power), last.dmrs_positions)),
    )


def _srs_panels(run: Run) -> Iterator[Panel]:
    if "srs" not in run.summary or (by_srs := sounded(run)) is None:
        return
    for panel in sounding_panels(by_srs, sound(by_srs)):
        yield replace(panel, title=f"{panel.title}, by the SRS")
    kept = list(by_srs.details(at_most=MAX_KEPT_SLOTS))
    gains = decibels(profiles.known_mean([profiles.antenna_gains(slot.h) for slot in kept], axis=0))
    antennas = [f"rx {antenna}" for antenna in range(len(gains))]
    yield Panel(
        "SRS ports at each antenna",
        f"Mean channel power over {_some(kept)}. The SRS is not precoded, so each port is one antenna.",
        image=embed(figures.matrix(gains, antennas, by_srs.header.port_names, ("SRS port", "Antenna"), 30)),
    )


def _time_panels(run: Run) -> Iterator[Panel]:
    summary = run.summary
    points = run.timeline()
    if not points:
        return
    each = f"Each point is {points[0].slots} slots." if points[0].slots > 1 else "Each point is a slot."
    if quality := [key for key in ("evm_percent", "bler") if summary[key] is not None]:
        title = "EVM and BLER over time" if "bler" in quality else "EVM over time"
        yield Panel(title, each, image=embed(figures.trends({"": points}, quality, wide=False)))
    offsets = figures.trends({"": points}, ("cfo_hz", "timing_offset", "clock_ppm"), wide=True)
    yield Panel("Offsets over time", each, image=embed(offsets), wide=True)
    if summary["codewords"]:
        caption = (
            "Each transmission is a block, taken as independent for the interval. BER is after decoding."
        )
        yield Panel("Codewords", caption, table=codeword_table(summary), wide=True)


def _settings_panel(run: Run, wide: bool) -> Panel:
    radio = run.summary["radio_settings"] | run.summary["radio_counters"]
    stored = [name for name in (names.EXPERIMENT, names.PROFILE) if (run.path / name).exists()]
    return Panel(
        "Settings",
        "As read back from the radio, its counters, and the experiment and profile as resolved.",
        table=Table(["Radio", run.header.radio], list(radio.items()), text_columns=1) if radio else None,
        listing="\n".join(f"# {name}\n{read_text(run.path / name)}" for name in stored),
        wide=wide,
    )


def _some(slots: Sequence[object]) -> str:
    return "1 kept slot" if len(slots) == 1 else f"{len(slots)} kept slots"

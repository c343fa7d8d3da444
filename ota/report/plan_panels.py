"""The panels of a report that need the experiment compiled again."""

from collections.abc import Iterator

import numpy as np

from ota.errors import InputError
from ota.plan.frame import Plan
from ota.report import figures
from ota.report.mapping_panels import port_panels
from ota.report.pages import Notice, Panel, Table, shown
from ota.report.style import embed
from ota.results.run import Run
from ota.tx.peaks import measure_peaks

PEAK_ELEMENTS = 200_000
"""About how many resource elements, over all antennas, the peak statistics rest on."""
CCDF_LEVELS_DB = np.linspace(0, 12, 121)


def planned_panels(run: Run, has_channel: bool) -> Iterator[Panel]:
    try:
        plan = run.plan
    except InputError as error:
        why = f"The port mapping and peak power are left out, because the experiment is refused now:\n{error}"
        yield Panel("Port mapping", notices=[Notice("warning", why)], wide=True)
        return
    yield from port_panels(run, has_channel)
    if plan.layers:
        yield _peak_panel(plan)


def _peak_panel(plan: Plan) -> Panel:
    scheduled = [slot for slot, grants in enumerate(plan.slots) if grants]
    per_slot = plan.antennas * plan.ofdm.symbols_per_slot * plan.ofdm.subcarriers
    counted = scheduled[: max(1, PEAK_ELEMENTS // per_slot)]
    envelopes = [antenna.envelope for antenna in measure_peaks(plan, counted[-1] + 1)]
    uplink = plan.experiment.link == "uplink"
    senders = {f"UE {ue.index}": ue.antennas for ue in plan.ues} if uplink else {"gNB": range(plan.antennas)}
    worst = {
        name: max(active, key=lambda envelope: envelope.cubic_metric_db)
        for name, antennas in senders.items()
        if (active := [envelopes[antenna] for antenna in antennas if envelopes[antenna].samples])
    }
    rows = [
        [name, *map(shown, (envelope.level_db(0.001), envelope.papr_db, envelope.cubic_metric_db))]
        for name, envelope in worst.items()
    ]
    return Panel(
        "Peak power",
        f"Computed from {len(counted)} slots of the experiment's waveform, on each sender's antenna "
        "of highest cubic metric. The curve is the share of samples above each level.",
        image=embed(
            figures.ccdf(
                CCDF_LEVELS_DB, {name: envelope.ccdf(CCDF_LEVELS_DB) for name, envelope in worst.items()}
            )
        ),
        table=Table(["", "PAPR at 0.1%, dB", "Highest peak, dB", "Cubic metric, dB"], rows, text_columns=1),
    )

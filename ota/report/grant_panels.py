"""What a closed loop chose, on a run's page."""

from collections import Counter, deque
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ota.report.pages import Panel, Table
from ota.report.style import embed, new_axes
from ota.results.run import Run

MAX_POINTS = 1000
MAX_ROWS = 8
MAX_STEERINGS = 100


def grant_panels(run: Run) -> Iterator[Panel]:
    slots = run.summary["slots_received"]
    if not (run.experiment.is_adaptive and slots):
        return
    counts: Counter[tuple[int, int, int | None]] = Counter()
    traces: dict[int, list[tuple[float, ...]]] = {}
    for index, (result, _) in enumerate(run.results()):
        for grant in result.grants:
            counts[grant.ue, grant.rank, grant.tpmi] += 1
            if index % -(-slots // MAX_POINTS) == 0:
                bits = sum(block.size for block in result.blocks if block.ue == grant.ue and block.crc_ok)
                point = (
                    index,
                    grant.rank,
                    float(np.mean(grant.mcs)),
                    bits * run.header.scheduled_slots_per_s / 1e6,
                )
                traces.setdefault(grant.ue, []).append(point)
    yield Panel(
        "Closed loop",
        "The grants over the run, with the mean MCS of two codewords, and the precoders that were used most.",
        image=embed(_over_time(traces)),
        table=Table(
            ("UE", "Rank", "TPMI", "Share of the slots"),
            [
                (ue, rank, "none" if tpmi is None else tpmi, f"{count / slots:.0%}")
                for (ue, rank, tpmi), count in counts.most_common(MAX_ROWS)
            ],
        ),
        wide=True,
    )
    if rows := list(deque(_steerings(run), MAX_STEERINGS)):
        caption = "The run's totals mix all these settings."
        yield Panel(
            "Steered from the live view", caption, table=Table(("Change", "From sample"), rows, 1), wide=True
        )


def _steerings(run: Run) -> Iterator[tuple[str, str]]:
    before: dict[str, object] = {}
    for change in run.grant_changes():
        now = change.steering.model_dump(mode="json", exclude_none=True)
        if changed := [f"{key} = {value}" for key, value in now.items() if before.get(key) != value]:
            yield ", ".join(changed), f"{change.sample:,}"
        before = now


def _over_time(traces: dict[int, list[tuple[float, ...]]]) -> Figure:
    figure, row = new_axes(3, wide=True, height_in=2.4)
    for column, (axes, title) in enumerate(zip(row, ("Rank", "MCS", "Delivered, Mbit/s"), strict=True), 1):
        for ue, points in traces.items():
            values = np.array(points)
            axes.plot(values[:, 0], values[:, column], drawstyle="steps-post", linewidth=1, label=f"UE {ue}")
        axes.set(title=title, xlabel="Received slot")
        axes.set_ylim(bottom=0)
        axes.locator_params(integer=True)
    if len(traces) > 1:
        row[0].legend()
    return figure

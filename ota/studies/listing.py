"""A part's points and differences as tables for people, on the page and in the terminal."""

from collections.abc import Iterator
from dataclasses import dataclass

from ota.report.pages import Table, shown
from ota.results.metrics import METRICS
from ota.studies.axes import axis_title
from ota.studies.metrics import HEADLINES, Row
from ota.studies.points import Part
from ota.studies.table import SweepResult

PAIRED = (
    "Each point less the one that it is set against. They share their drops, so these intervals can be much "
    "narrower than the points' own. A * marks one that leaves out 0."
)
ONE_DROP = (
    "A figure with no interval comes from a single drop, which shows no spread. Raise --slots, or lower "
    "stop.drop_slots."
)
NO_DROPS = "These figures are not measured in drops, so they have no intervals."


@dataclass(frozen=True)
class Listing:
    title: str
    table: Table
    file: str
    remarks: list[str]


def listings(result: SweepResult, part: Part, brief: bool = False) -> Iterator[Listing]:
    """Yield the points, with a column for all that is drawn, and then the differences if there are any.

    `brief` suits a terminal: the points lose their intervals, and the differences keep only what is drawn.
    """
    rows = list(result.rows_of(part))
    if not rows:
        return
    keys = ["design"] * any(row["design"] for row in rows) + list(part.points[0].values)
    drawn = list(dict.fromkeys(plot.y for plot in part.plots))
    wanted = dict.fromkeys([*HEADLINES[part.measure], *drawn])
    metrics = [name for name in wanted if name in drawn or any(row[name] is not None for row in rows)]
    counts = [name for name in ("slots_received", "slots_lost", "port_pairs") if name in rows[0]]
    if brief:
        counts = ["slots_lost"] * any(row.get("slots_lost") for row in rows)

    split = dict.fromkeys((plot.y, plot.one_codeword) for plot in part.plots if plot.one_codeword)
    whole = {name: METRICS[name].title + ", all codewords" * bool(split) for name in metrics}
    columns = [(title, name, rows) for name, title in whole.items()]
    outcomes = [result.outcomes[point.key] for point in part.points if point.key in result.outcomes]
    for name, (ue, codeword) in split:
        own = [
            next((row for row in outcome.codewords if (row["ue"], row["codeword"]) == (ue, codeword)), {})
            for outcome in outcomes
        ]
        columns.append((f"{METRICS[name].title}, UE {ue} codeword {codeword}", name, own))
    cells = [
        [*(row[key] for key in keys + counts), *(_cell(own[index], name, brief) for _, name, own in columns)]
        for index, row in enumerate(rows)
    ]
    bare = any(row[name] is not None and row.get(f"{name}_low") is None for row in rows for name in metrics)
    yield Listing(
        ": ".join(filter(None, [part.name, "Points"])),
        Table([*map(axis_title, keys + counts), *(title for title, _, _ in columns)], cells, len(keys)),
        "results.csv",
        [ONE_DROP if "drops" in rows[0] else NO_DROPS] * bare,
    )

    if differences := list(result.rows_of(part, "differences")):
        metrics = (drawn or metrics[1:3] or metrics) if brief else metrics
        against = {row["against"] for row in differences}
        keys += ["against"] * (len(against) > 1)
        title = "Differences" + f" from {differences[0]['against']}" * (len(against) == 1)
        cells = [
            [*(row[key] for key in keys), *(_difference(row, name) for name in metrics)]
            for row in differences
        ]
        yield Listing(
            ": ".join(filter(None, [part.name, title])),
            Table([*map(axis_title, keys), *(whole[name] for name in metrics)], cells, len(keys)),
            "differences.csv",
            [PAIRED],
        )


def interval(row: Row, metric: str, form: str) -> str:
    low, high = row.get(f"{metric}_low"), row.get(f"{metric}_high")
    return "" if low is None else f" ({shown(low, form)} to {shown(high, form)})"


def is_decided(difference: Row, metric: str) -> bool:
    low, high = difference[f"{metric}_low"], difference[f"{metric}_high"]
    return low is not None and (low > 0 or high < 0)


def difference_form(metric: str) -> str:
    """Differences are small, so they get a decimal more."""
    return {".1f": ".2f", ".3g": ".3f"}.get(METRICS[metric].form, METRICS[metric].form)


def _cell(row: Row, metric: str, brief: bool) -> str:
    form = METRICS[metric].form
    return shown(row.get(metric), form) + ("" if brief else interval(row, metric, form))


def _difference(row: Row, metric: str) -> str:
    form = difference_form(metric)
    sign = "+" * ((row[metric] or 0) > 0)
    return sign + shown(row[metric], form) + interval(row, metric, form) + " *" * is_decided(row, metric)

"""Designs side by side: their differences, and where a sweep cannot tell them apart."""

from collections.abc import Iterator, Mapping

from ota.studies import intervals
from ota.studies.metrics import IN_DROPS, OFFERED, Outcome, Row
from ota.studies.points import Part, Point, place

SATURATED_BLER = 0.001
"""Within this of 0 or 1, a link's throughput is set by its format and not by its quality."""
MAX_PLACES_NAMED = 3


def rival_key(part: Part) -> str | None:
    """Return what a part compares: its designs, or else the first varied key that has names for values."""
    if part.against:
        return "design"
    values = {key: {point.values[key] for point in part.points} for key in part.points[0].values}
    named = (key for key, own in values.items() if len(own) > 1 and any(isinstance(x, str) for x in own))
    return next(named, None)


def differences(part: Part, outcomes: Mapping[str, Outcome]) -> Iterator[tuple[Point, Row, list[str]]]:
    """Yield each point's metrics less those of its reference at the same setting, and the labels of both."""
    if not part.compare or part.measure not in IN_DROPS or not (key := rival_key(part)):
        return
    settings, first = _settings(part, key), _coordinates(part.points[0])[key]
    for point in part.points:
        against = part.against.get(point.design, first)
        reference = settings[_setting(point, key)][against]
        if reference is point or not (point.key in outcomes and reference.key in outcomes):
            continue
        ours, theirs = outcomes[point.key], outcomes[reference.key]
        estimates = {
            name: intervals.difference(
                intervals.estimate_of(ours.values, name),
                intervals.estimate_of(theirs.values, name),
                ours.deviations.get(name, ()),
                theirs.deviations.get(name, ()),
            )
            for name in OFFERED[part.measure]
        }
        labels = list(dict.fromkeys(ours.labels + theirs.labels))
        yield point, {"against": against} | intervals.columns(estimates), labels


def saturation(part: Part, outcomes: Mapping[str, Outcome]) -> list[str]:
    """Warn of settings at which all rivals decode everything, or nothing. Without rivals, all points are."""
    key = rival_key(part)
    settings = (
        {at: list(own.values()) for at, own in _settings(part, key).items()} if key else {(): part.points}
    )
    warnings = []
    for end, sign, way_out in (0, "hardly a block fails", "Lower"), (1, "hardly a block passes", "Raise"):
        places = [
            place(values=dict(setting))
            for setting, points in settings.items()
            if len(points) > 1 and all(_is_at(end, outcomes.get(point.key)) for point in points)
        ]
        if not places:
            continue
        more = [f"{len(places) - MAX_PLACES_NAMED} more"] * (len(places) > MAX_PLACES_NAMED)
        where = f" at {'; '.join(places[:MAX_PLACES_NAMED] + more)}" * (len(places) < len(settings))
        warnings.append(
            f"{part.name}: "
            * bool(part.name)
            + f"All {'designs' if key else 'points'} are saturated{where}: "
            f"{sign}, so BLER and throughput cannot show which is the better link. {way_out} the SNR."
        )
    return warnings


def _is_at(bler: float, outcome: Outcome | None) -> bool:
    measured = outcome.values.get("bler") if outcome else None
    return measured is not None and abs(measured - bler) <= SATURATED_BLER


def _coordinates(point: Point) -> Row:
    return {"design": point.design} | point.values


def _setting(point: Point, key: str) -> tuple:
    return tuple(item for item in point.values.items() if item[0] != key)


def _settings(part: Part, key: str) -> dict[tuple, dict[object, Point]]:
    """Return the rivals at each combination of the other varied keys."""
    settings: dict[tuple, dict[object, Point]] = {}
    for point in part.points:
        settings.setdefault(_setting(point, key), {})[_coordinates(point)[key]] = point
    return settings

"""Running a sweep."""

import contextlib
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

from ota import plugins
from ota.errors import InputError, OtaError, RunError
from ota.experiment.document import load_sections
from ota.experiment.overrides import Overrides, parse_overrides
from ota.experiment.problems import fold
from ota.pipeline.blocks import check_blocks, is_bound_to_this_process, users_blocks
from ota.pipeline.setup import ProfileSource
from ota.radio.base import Radio, ReusableRadio
from ota.radio.open import RadioKeeper, split_radio
from ota.radio.profile import load_profile
from ota.studies import executors
from ota.studies.axes import parse_axes
from ota.studies.journal import Journal
from ota.studies.loader import SweepSource, load_sweep
from ota.studies.metrics import Outcome
from ota.studies.points import Options, Point, expand
from ota.studies.schema import StopSection
from ota.studies.table import SweepResult, write_tables

Progress = Callable[[int, int, Path], None]
"""Called with the points finished, all points and the folder: at the start, and after each point."""


def sweep(
    source: SweepSource = None,
    vary: Overrides = (),
    *,
    overrides: Overrides = (),
    radio: ProfileSource | Radio = "loopback",
    slots: int | None = None,
    errors: int | None = None,
    quick: bool = False,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SweepResult:
    """Measure a sweep file, a study, or an experiment over `vary`, like `{"channel.snr_db": [0, 10]}`.

    With an `out` that holds part of the same sweep, only the missing points are measured. A radio is
    opened once, and retuned only for a point that needs it; one from `open_radio` is left open.
    """
    executors.check_options(workers, scheduler)
    stop = {key: value for key, value in {"slots": slots, "errors": errors}.items() if value is not None}
    load_sections(StopSection, stop, where="stop")
    radio, lent = split_radio(radio)
    loaded, profile = load_sweep(source), load_profile(radio, {})
    keys = {fold(key): value for key, value in parse_overrides(overrides).items()}
    loaded = loaded.retitled({key: keys.pop(key) for key in ("name", "description") if key in keys})
    parts = expand(loaded, Options(keys, parse_axes(vary), stop, radio, quick))
    points = {point.key: point for part in parts for point in part.points}
    for point in points.values():
        if point.task.experiment:
            check_blocks(point.task.experiment, simulated=not point.radio)
    if scheduler is not None and any(point.radio for point in points.values()):
        raise InputError(f"--scheduler: points on {profile.name} run here, one at a time. Leave it away.")

    with contextlib.closing(Journal(out, loaded.name, set(points))) as journal:
        result = SweepResult(
            journal.folder,
            loaded.name,
            loaded.sweep.description,
            profile.name,
            quick,
            parts,
            journal.outcomes,
        )
        waiting = [point for key, point in points.items() if key not in journal.outcomes]
        tell = progress or (lambda *_: None)
        try:
            tell(len(journal.outcomes), len(points), journal.folder)
            with contextlib.closing(_measured(waiting, workers, scheduler, lent)) as finished:
                for point, outcome in finished:
                    journal.add(point, outcome)
                    tell(len(journal.outcomes), len(points), journal.folder)
        except (OtaError, KeyboardInterrupt) as error:
            if not journal.outcomes:
                raise
            with contextlib.suppress(OtaError):
                _write(result)
            kept = (
                f"{len(journal.outcomes)} of {len(points)} points are kept. Go on with --out {journal.folder}"
            )
            if isinstance(error, RunError):
                raise RunError(f"{error}\n{kept}") from error
            error.args = (f"{str(error) or 'Stopped by Ctrl-C.'}\n{kept}",)
            raise
        _write(result)
    return result


def _measured(
    points: list[Point], workers: int | None, scheduler: str | None, lent: ReusableRadio | None
) -> Generator[tuple[Point, Outcome], None, None]:
    here = [point for point in points if point.radio or (scheduler is None and _needs_this_process(point))]
    keys = {point.key for point in here}
    anywhere = [point for point in points if point.key not in keys]
    workers = min(workers or executors.usable_cores(), len(anywhere))
    if scheduler is not None and anywhere:
        experiments = filter(None, (point.task.experiment for point in anywhere))
        blocks = {key: block for each in experiments for key, block in users_blocks(each).items()}
        yield from _outcomes(executors.on_cluster(anywhere, scheduler, plugins.Shipment.of(blocks)))
    elif workers > 1:
        yield from _outcomes(executors.on_cores(anywhere, workers))
    else:
        here = anywhere + here
    with contextlib.closing(RadioKeeper(lent=lent)) as keeper:
        for point in here:
            from ota.studies.drops import OnAir
            from ota.studies.worker import measure

            yield point, measure(point.task, OnAir(point.radio, keeper) if point.radio else None)


def _outcomes(finished: executors.Finished[Point]) -> Iterator[tuple[Point, Outcome]]:
    with contextlib.closing(finished):
        for point, fields in finished:
            yield point, Outcome(**fields)


def _needs_this_process(point: Point) -> bool:
    return point.task.experiment is not None and is_bound_to_this_process(point.task.experiment)


def _write(result: SweepResult) -> None:
    from ota.studies.report import write_report

    write_tables(result)
    write_report(result)

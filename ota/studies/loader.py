"""Sweep files, the shipped studies, and experiments that are given in place of a sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ota.errors import InputError
from ota.experiment.document import load_sections, read_document
from ota.experiment.loader import find_file, load_experiment, presets
from ota.experiment.problems import fold
from ota.experiment.schema import Experiment
from ota.plan.frame import Plan
from ota.studies.schema import PartSection, Sweep

SweepSource = Plan | str | Path | Mapping[str, Any] | Experiment | None

_SHIPPED = Path(__file__).parent / "shipped"
_SWEEP_KEYS = Sweep.model_fields.keys() - Experiment.model_fields.keys()
_SHARED_KEYS = {"name", "description", "set", "stop"}


@dataclass(frozen=True)
class LoadedSweep:
    sweep: Sweep
    where: str
    """What errors call it."""
    folder: Path
    """Where the files that it names are sought."""
    experiment: Mapping[str, Any] | Experiment

    @property
    def name(self) -> str:
        return self.sweep.name or Path(self.where).stem

    def retitled(self, keys: Mapping[str, Any]) -> "LoadedSweep":
        """Take another `name` or `description`, which belong to the sweep and to none of its points."""
        checked = load_sections(PartSection, {}, keys, "--set")
        return replace(self, sweep=self.sweep.model_copy(update={key: getattr(checked, key) for key in keys}))


def studies() -> dict[str, Path]:
    """Return the shipped sweep files by name."""
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}


def load_sweep(source: SweepSource) -> LoadedSweep:
    """Load a sweep from a file, a study's name or a mapping. An experiment is a sweep of one point."""
    if isinstance(source, Plan):
        source = source.experiment
    if isinstance(source, Experiment):
        return LoadedSweep(Sweep(name=source.name), "sweep", Path(), source)
    if isinstance(source, Mapping):
        document, where, folder = source, "sweep", Path()
    else:
        path = find_file("demo" if source is None else source, presets() | studies(), "experiment or study")
        document, folder = read_document(path), path.parent
        where = path.name if path in (presets() | studies()).values() else str(path)
    if not _SWEEP_KEYS & set(map(fold, document)):
        experiment = load_experiment(source)
        return LoadedSweep(Sweep(name=experiment.name), where, folder, experiment)

    sweep = load_sections(Sweep, document, where=where)
    for key in PartSection.model_fields.keys() - _SHARED_KEYS if sweep.part else ():
        if getattr(sweep, key) != getattr(PartSection(), key):
            raise InputError(f"{where}: {key}: has no effect beside [[part]]. Move it into a part.")
    if isinstance(sweep.experiment, Mapping):
        return LoadedSweep(sweep, where, folder, sweep.experiment)
    beside = folder / (sweep.experiment or "")
    return LoadedSweep(
        sweep, where, folder, load_experiment(beside if beside.is_file() else sweep.experiment)
    )

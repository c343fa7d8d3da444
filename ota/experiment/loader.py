"""Experiments from files, presets and mappings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ota.errors import InputError
from ota.experiment.document import dump_sections, load_sections
from ota.experiment.overrides import Overrides
from ota.experiment.problems import fold, nearest
from ota.experiment.schema import Experiment

__all__ = ["ExperimentSource", "dump_experiment", "find_file", "load_experiment", "load_sections", "presets"]

ExperimentSource = str | Path | Mapping[str, Any] | Experiment | None

_PRESETS = Path(__file__).parent / "presets"


def presets() -> dict[str, Path]:
    """Return the shipped experiments by name."""
    return {path.stem: path for path in sorted(_PRESETS.glob("*.toml"))}


def load_experiment(source: ExperimentSource = None, overrides: Overrides = ()) -> Experiment:
    """Return the experiment in a TOML file, a preset or a mapping; by default the `demo` preset.

    `overrides` is like `{"ue.0.mcs": 20}` or `["ue.0.mcs=20"]`.
    """
    if isinstance(source, Experiment) and not overrides:
        return source
    if isinstance(source, Mapping | Experiment):
        return load_sections(Experiment, source, overrides)
    path = find_file("demo" if source is None else source, presets(), "experiment")
    where = path.name if path.parent == _PRESETS else str(path)
    experiment = load_sections(Experiment, path, overrides, where)
    return experiment if experiment.name else experiment.model_copy(update={"name": path.stem})


def dump_experiment(experiment: Experiment) -> str:
    """Return TOML that loads to an equal experiment."""
    return dump_sections(experiment)


def find_file(name: str | Path, shipped: Mapping[str, Path], kind: str) -> Path:
    """Return the TOML file at a path, or else the shipped one of that name."""
    by_folded = {fold(key): path for key, path in shipped.items()}
    try:
        path = Path(name).expanduser()
        if path.exists() and not path.is_dir():
            return path
        if fold(name).removesuffix(".toml") in by_folded:
            return by_folded[fold(name).removesuffix(".toml")]
        if Path(f"{path}.toml").is_file():
            return Path(f"{path}.toml")
        if path.is_dir():
            raise InputError(f"{name}: is a folder. Give the {kind}'s TOML file.")
        neighbours = [str(other) for other in path.parent.glob("*.toml")]
    except (OSError, RuntimeError):
        neighbours = []
    near = nearest(str(name), [*shipped, *neighbours])
    hint = f" Did you mean {near}?" if near else ""
    raise InputError(f"{name}: no such file or shipped {kind}.{hint}\nShipped: {', '.join(shipped)}.")

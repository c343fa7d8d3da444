"""A sweep expanded into points, all of which are checked before any is measured."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any

from pydantic import Field

from ota.channel.scene import Scene
from ota.errors import InputError
from ota.experiment.document import load_sections
from ota.experiment.problems import fold, nearest, raise_problems, shown
from ota.experiment.schema import Experiment
from ota.experiment.section import Section
from ota.pipeline.setup import ProfileSource, load_radio
from ota.plan.compile import compile_plan
from ota.radio.open import check_profile
from ota.radio.profile import Profile
from ota.studies.axes import MAX_POINTS, Axes, dotted, is_numeric, label, parse_axes
from ota.studies.loader import LoadedSweep
from ota.studies.metrics import IN_DROPS, OFFERED
from ota.studies.schema import DesignSection, Family, Measure, PartSection, PlotSection, StopSection

QUICK_SLOTS = 20
QUICK_HARQ_FRAMES = 3
DEFAULT_THROUGHPUT_TARGET = 0.7


class Task(Section):
    """All that a point's result depends on. It travels to workers as JSON."""

    ota_version: str = Field(default_factory=lambda: version("ota"))
    measure: Measure
    experiment: Experiment | None = None
    stop: StopSection = StopSection()
    throughput_target: float = DEFAULT_THROUGHPUT_TARGET
    sequences: tuple[Family, int] | None = None
    retransmission: Experiment | None = None


@dataclass(frozen=True)
class Point:
    design: str
    values: dict[str, int | float | str]
    """Of the varied keys."""
    task: Task
    radio: Profile | None = None
    """None where nothing but a processor is needed."""

    def __str__(self) -> str:
        return place(self.design, values=self.values) or "its only point"

    @cached_property
    def key(self) -> str:
        text = self.task.model_dump_json() + (self.radio.model_dump_json() if self.radio else "")
        return hashlib.sha256(text.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Part:
    name: str
    description: str
    measure: Measure
    plots: tuple[PlotSection, ...]
    points: list[Point]
    compare: bool
    against: dict[str, str]
    """The design that each is compared with, if there are several."""


@dataclass(frozen=True)
class Options:
    """What the caller lays over a sweep file."""

    overrides: dict[str, Any] = field(default_factory=dict)
    vary: Axes = field(default_factory=dict)
    stop: dict[str, int] = field(default_factory=dict)
    radio: ProfileSource = "loopback"
    quick: bool = False


def expand(loaded: LoadedSweep, options: Options) -> list[Part]:
    """Return the parts with their points, or list all that is wrong with them."""
    sweep, problems = loaded.sweep, _Problems()
    sections = sweep.part or (sweep.model_copy(update={"name": "", "description": ""}),)
    problems.note_twins("part", [section.name for section in sections])
    expanders = [_Expander(loaded, section, options, problems) for section in sections]
    if (count := sum(expander.count for expander in expanders)) > MAX_POINTS:
        raise InputError(f"{loaded.where}: has {count:,} points, over the limit of {MAX_POINTS:,}. Split it.")
    parts = [expander.part() for expander in expanders]
    raise_problems(loaded.where, problems.lines())
    return parts


def place(*names: str, values: dict[str, Any]) -> str:
    return ", ".join([*filter(None, names), *(f"{key}={value}" for key, value in values.items())])


class _Problems:
    """Each problem once, with the first point that has it."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = {}

    def note(self, problem: str, place: str = "") -> None:
        self._places.setdefault(problem, []).append(place)

    def note_twins(self, kind: str, names: list[str]) -> None:
        for name in dict.fromkeys(name for name in names if names.count(name) > 1):
            self.note(f"{kind}.name: two are called {shown(name)}. Give each a name of its own.")

    def lines(self) -> list[str]:
        lines = []
        for problem, places in self._places.items():
            others = f" and {len(places) - 1} more" if len(places) > 1 else ""
            lines.append(f"at {places[0]}{others}: {problem}" if places[0] else problem)
        return lines


class _Expander:
    def __init__(
        self, loaded: LoadedSweep, section: PartSection, options: Options, problems: _Problems
    ) -> None:
        self._loaded, self._section, self._options, self._problems = loaded, section, options, problems
        self._codewords: set[tuple[int, int]] = set()
        self._designs = section.design or (DesignSection(name=""),)
        try:
            self._axes = parse_axes(section.vary) | options.vary
        except InputError as error:
            raise InputError(f"{loaded.where}: {error}") from None
        for key, values in self._axes.items():
            if key in options.overrides:
                self._axes[key] = [options.overrides[key]]
            elif options.quick and len(values) > 3 and is_numeric(key, values):
                self._axes[key] = [values[0], values[len(values) // 2], values[-1]]
        self.count = len(self._designs) * math.prod(map(len, self._axes.values()))

    def part(self) -> Part:
        section = self._section
        self._problems.note_twins("design", [design.name for design in section.design])
        self._refuse_idle_keys()
        points = list(
            self._sequence_points() if section.measure == "sequences" else self._experiment_points()
        )
        plots = tuple(self._checked(plot, points) for plot in section.plot)
        return Part(
            section.name,
            section.description,
            section.measure,
            plots,
            points,
            section.compare,
            self._references(),
        )

    def _references(self) -> dict[str, str]:
        names = [design.name for design in self._designs]
        against = {design.name: design.against or names[0] for design in self._designs}
        for name in set(against.values()) - set(names):
            way_out = (
                f"Did you mean {shown(near)}?" if (near := nearest(name, names)) else "Name one of them."
            )
            self._problems.note(
                f"design.against: no design is called {shown(name)}. {way_out}", self._section.name
            )
        return against if len(names) > 1 else {}

    def _refuse_idle_keys(self) -> None:
        section, measure = self._section, self._section.measure
        idle = {
            "throughput_target": measure != "required-snr" and section.throughput_target,
            "sequences": measure != "sequences" and section.sequences,
            "design.retransmit": measure != "retransmission"
            and any(each.retransmit for each in section.design),
            "stop.errors": measure != "link" and section.stop and section.stop.errors,
            "stop": measure in ("sequences", "ptrs-collisions") and section.stop,
            **{key: measure == "sequences" and getattr(section, key) for key in ("set", "vary", "design")},
        }
        for key in filter(idle.get, idle):
            self._problems.note(f'{key}: has no effect with measure = "{measure}". Remove it.', section.name)
        if measure == "sequences" and not section.sequences:
            self._problems.note("sequences: is missing. Name a family and its lengths.", section.name)

    def _checked(self, plot: PlotSection, points: list[Point]) -> PlotSection:
        section = self._section
        keys = ["length"] if section.measure == "sequences" else list(self._axes)
        named = {name: fold(key) for name in ("x", "split") if (key := getattr(plot, name))}
        for name, key in named.items():
            if key not in keys:
                way_out = f"Did you mean {near}?" if (near := nearest(key, keys)) else "Add it to [vary]."
                self._problems.note(f"plot.{name}: {shown(key)} is not varied. {way_out}", section.name)
        offered = OFFERED[section.measure]
        if plot.y not in offered:
            text = f'plot.y: measure = "{section.measure}" gives no {plot.y}. Use {", ".join(offered)}.'
            self._problems.note(text, section.name)
        if (
            plot.one_codeword
            and points
            and (
                section.measure not in ("link", "retransmission") or plot.one_codeword not in self._codewords
            )
        ):
            ue, codeword = plot.one_codeword
            self._problems.note(f"plot.codeword: no point has codeword {codeword} of UE {ue}.", section.name)
        return plot.model_copy(update=named)

    def _sequence_points(self) -> Iterator[Point]:
        from ota.studies.sequences import check_length

        for entry in self._section.sequences:
            for length in entry.lengths:
                try:
                    check_length(entry.family, length)
                except InputError as error:
                    self._problems.note(str(error), self._section.name)
                yield Point(
                    entry.family,
                    {"length": length},
                    Task(measure="sequences", sequences=(entry.family, length)),
                )

    def _experiment_points(self) -> Iterator[Point]:
        for design, *combination in itertools.product(self._designs, *self._axes.values()):
            varied = dict(zip(self._axes, combination, strict=True))
            values = {key: label(key, value) for key, value in varied.items()}
            keys: dict[str, Any] = {}
            layers = (dotted(owner.set) for owner in (self._loaded.sweep, self._section, design))
            for key, value in itertools.chain(*layers, self._options.overrides.items(), varied.items()):
                keys.pop(key, None)  # Keys apply in order, so the later one must also move to the end.
                keys[key] = value
            try:
                task, radio = self._task(keys)
                if task.measure == "retransmission":
                    task = self._with_retransmission(task, dict(dotted(design.retransmit)))
                yield Point(design.name, values, task, radio)
            except InputError as error:
                where = place(self._section.name, design.name, values=values)
                for problem in f"\n{error}".split("\nexperiment: "):
                    if problem:
                        self._problems.note(problem.strip(), where)

    def _task(self, keys: dict[str, Any]) -> tuple[Task, Profile | None]:
        measure, loaded = self._section.measure, self._loaded
        own = {key: value for key, value in keys.items() if not key.startswith("radio.")}
        experiment = load_sections(Experiment, loaded.experiment, own, "experiment", folder=loaded.folder)
        plan, profile = compile_plan(experiment), load_radio(self._options.radio, keys)
        self._codewords |= {(layer.ue, layer.codeword) for layer in plan.received_layers}
        radio = profile if profile.driver != "loopback" and measure in (*IN_DROPS, "transmitter") else None
        if radio:
            simulated = [key for key in self._axes if "channel" in key.split(".")[:-1]]
            if simulated or measure in ("required-snr", "retransmission"):
                raise InputError(
                    f"{simulated[0] if simulated else measure}: only the loopback can vary this.\n"
                    f"On {radio.name}, vary a gain such as radio.tx_gain_db, or leave --radio away."
                )
            check_profile(radio, plan)
        else:
            Scene(plan)
        stop = self._stop(experiment, plan.ofdm.slots_per_frame)
        if (stop.errors or measure == "required-snr") and not experiment.receiver.decode:
            raise InputError("receiver.decode: is false, so no errors can be counted. Set it to true.")
        if measure == "ptrs-collisions" and sum(ue.ptrs is not None for ue in experiment.ue[:2]) < 2:
            raise InputError("ue: collisions are counted between the first two UEs. Give both [ue.ptrs].")
        target = self._section.throughput_target or DEFAULT_THROUGHPUT_TARGET
        unnamed = experiment.model_copy(update={"name": "", "description": ""})
        return Task(measure=measure, experiment=unnamed, stop=stop, throughput_target=target), radio

    def _with_retransmission(self, task: Task, keys: dict[str, Any]) -> Task:
        from ota.studies.retransmission import check_retransmission

        assert task.experiment is not None
        second = load_sections(Experiment, task.experiment, keys, "experiment", folder=self._loaded.folder)
        check_retransmission(compile_plan(task.experiment), compile_plan(second))
        return task.model_copy(update={"retransmission": second})

    def _stop(self, experiment: Experiment, slots_per_frame: int) -> StopSection:
        stop = (self._section.stop or self._loaded.sweep.stop or StopSection()).model_copy(
            update=self._options.stop
        )
        slots = stop.slots or experiment.slots
        if self._options.quick:
            quick = (
                QUICK_HARQ_FRAMES * slots_per_frame
                if experiment.receiver.harq_transmissions > 1
                else QUICK_SLOTS
            )
            slots = slots if "slots" in self._options.stop else min(slots, quick)
            stop = stop.model_copy(update={"settle_slots": 0})
        return stop.model_copy(
            update={"slots": slots, "errors": stop.errors if self._section.measure == "link" else None}
        )

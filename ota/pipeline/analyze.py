"""From a recording to a run folder."""

import itertools
import math
import sys
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median

from ota.analysis.inspection import Inspection
from ota.errors import InputError, RunError
from ota.experiment.document import load_sections
from ota.experiment.overrides import Overrides, parse_overrides
from ota.experiment.problems import blame, fold
from ota.experiment.schema import Experiment
from ota.experiment.toml_text import parse_toml
from ota.pipeline.blocks import with_blocks
from ota.pipeline.detect import explain, fits_badly
from ota.pipeline.failure import describe_failure
from ota.pipeline.outcome import Gate, Outcome, settle
from ota.pipeline.playback import Playback, Tuning
from ota.pipeline.precompile import compile_ahead
from ota.pipeline.progress import Progress, ignore_progress
from ota.pipeline.setup import PlanSource, load_plan
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.plan.sounded import as_received
from ota.radio.base import Block, RadioStatus
from ota.recordings.reader import Paths, open_recording
from ota.recordings.recording import INVERTED, Hints, Origin, Recording
from ota.results.folder import create_run_folder
from ota.results.run import Run
from ota.results.writer import RunWriter
from ota.rx.interface import Equalizer, Estimator
from ota.rx.receiver import Receiver
from ota.rx.result import SlotResult, StreamReport
from ota.rx.stream.granted import after_lead_in
from ota.rx.sync import diagnosis
from ota.rx.sync.srs_search import NO_SRS

RADIO = "recording"
CHECKPOINT_S = 0.2
FIRST_DOUBT_S = 0.05
"""After this much signal without a lock, and each time eight times as much, other tunings are tried."""
TRIAL_SLOTS, MAX_CORRECTIONS = 16, 3
"""Slots from which the sample rate and the channel filter are checked, before any is stored."""
CLEARLY_WORSE = 1.1
"""A ratio of two EVMs."""
NOTHING_DECODED = (
    "No block passed its CRC. If the constellation is clean, check the UE's rnti, data_scrambling_id, mcs "
    "and rv."
)


def analyze(
    recording: Paths,
    experiment: PlanSource = None,
    *,
    format: str | None = None,
    rate: float | str | None = None,
    channels: int | None = None,
    center: float | str | None = None,
    variable: str | None = None,
    header_bytes: int | None = None,
    conjugate: bool = False,
    skip_nans: bool = False,
    overrides: Overrides = (),
    out: str | Path | None = None,
    baseline: str | Path | Run | None = None,
    junit: str | Path | None = None,
    estimator: Estimator | str | None = None,
    equalizer: Equalizer | str | None = None,
) -> Run:
    """Receive a recording as `ota analyze` does, and return its results.

    Args:
        recording: a file, a run folder made with `record=True`, or a list of files with a channel each.
        experiment: what was sent; by default the experiment that the recording carries.
        format: the sample type of a raw file, such as "ci16_le".
        rate: the sample rate in hertz, or like "25 MHz".
        channels: how many are interleaved in a raw file.
        center: the frequency that the recorder was tuned to.
        variable: which array of a .mat or .npz file, or which recording of an archive.
        header_bytes: the length of a header before a raw file's samples.
        conjugate: undo an inverted spectrum.
        skip_nans: treat samples that are not finite as gaps, instead of stopping.
        estimator, equalizer: a function or a name, in place of the experiment's.
        baseline: a stored run; a port that is `limits.baseline_db` worse than there fails.
        junit: a file for a JUnit test case for each limit.

    Raises:
        InputError: the recording or the experiment cannot be used.
        RunFailed: no signal was found, or a limit was missed.
    """
    gate = Gate(baseline, junit)
    overrides = with_blocks(overrides, estimator, equalizer)
    with open_recording(
        recording, Hints.parse(format, rate, channels, center, variable, header_bytes)
    ) as opened:
        analysis = Analysis(opened, plan_for(opened, experiment, overrides), conjugate, skip_nans)
        return gate.apply(analysis.carry_out(out)).run_or_raise()


def plan_for(recording: Recording, experiment: PlanSource, overrides: Overrides = ()) -> Plan:
    """Compile the given experiment, or else the one that the recording carries."""
    if radio_keys := [key for key in parse_overrides(overrides) if fold(key).startswith("radio.")]:
        raise InputError(f"--set {radio_keys[0]}: no radio is opened for a recording. Leave it out.")
    if experiment is not None:
        return _at_recorded_frequency(recording, load_plan(experiment, overrides))
    if recording.origin is None:
        raise InputError(f"{recording.name}: carries no experiment. Say what was sent with --experiment.")
    where = f"{recording.name}: ota:experiment"
    document = parse_toml(recording.origin.experiment, where)
    with blame(where):
        return compile_plan(load_sections(Experiment, document, overrides, where, folder=None))


def _as_sent(recording: Recording, plan: Plan) -> Plan:
    """Only a closed loop's recording keeps grants. `ota generate` sends the one that the plan shows."""
    if not plan.experiment.is_adaptive or (recording.origin and recording.origin.harq_feedback):
        return plan
    if recording.origin is None:
        raise InputError(
            f"{recording.name}: keeps no grants, so a closed loop's keys cannot say what was sent.\n"
            "Give rank, tpmi, mcs and beams fixed values, or record the closed loop with `ota run --record`."
        )
    return compile_plan(plan.ues[0].experiment)


def _at_recorded_frequency(recording: Recording, plan: Plan) -> Plan:
    """An experiment with no frequency takes the recording's, unless the default fits clearly better."""
    experiment, centre_hz = plan.experiment, recording.segments[0].center_hz
    carrier = experiment.carrier
    if "frequency_hz" in carrier.model_fields_set or not centre_hz or centre_hz == carrier.frequency_hz:
        return plan
    moved = load_plan(plan, {"carrier.frequency_hz": centre_hz})
    if not plan.received_layers:
        return moved
    return plan if CLEARLY_WORSE * _trial_evm(recording, plan) < _trial_evm(recording, moved) else moved


def _trial_evm(recording: Recording, plan: Plan) -> float:
    """Return the EVM of an excerpt, made worse if the carrier had to be searched for."""
    playback = Playback(recording, plan, skip_nans=True)
    excerpt = playback.strongest_excerpt(0, FIRST_DOUBT_S)
    tuning = playback.find_tuning(excerpt, Tuning()) or Tuning()
    settings = plan.experiment.receiver.model_copy(update={"decode": False})
    plan = replace(plan, experiment=plan.experiment.model_copy(update={"receiver": settings}))
    receiver = Receiver(plan, estimator="joint", equalizer="mmse", dc_hz=playback.dc_hz(tuning))
    results = receiver.push(playback.tuned(excerpt, tuning)) + receiver.flush()
    evm = median(result.evm_percent for result in results) if results else math.inf
    return evm * (CLEARLY_WORSE**2 if tuning.found_hz else 1)


class Analysis:
    """Receives a recording once, in bounded memory."""

    def __init__(
        self, recording: Recording, plan: Plan, conjugate: bool = False, skip_nans: bool = False
    ) -> None:
        plan.experiment.sounding.check(recording.samples.channels)
        plan = _as_sent(recording, plan)
        self.playback = Playback(recording, as_received(plan), skip_nans)
        self._recording, self._plan = recording, plan
        self._origin = recording.origin or Origin("")
        self._given = self.tuning = Tuning(conjugate)
        self._is_replay = self._origin.slots_received is not None
        self._received = 0
        self._restart()

    @property
    def expected_slots(self) -> int:
        """The slots of the recorded run, or else those that the recording has room for."""
        plan, seconds = as_received(self._plan), self._recording.samples.length / self.playback.rate_hz
        scheduled = sum(bool(plan.received_grants(slot)) for slot in range(plan.ofdm.slots_per_frame))
        return self._origin.slots_received or max(round(100 * seconds * scheduled), 1)

    def carry_out(self, out: str | Path | None, progress: Progress = ignore_progress) -> Outcome:
        """Leave a run folder with a summary and a report."""
        compile_ahead(self._plan.experiment.receiver.decode)
        folder = create_run_folder(out, Path(self._plan.experiment.name or self._recording.name).stem)
        return settle(self._plan, RADIO, folder, lambda: self.store(folder, progress))

    def store(self, folder: Path, progress: Progress = ignore_progress) -> None:
        """Write every slot to a new run folder. A fault in the first samples leaves it unused."""
        progress(0, 0)
        batches = self._batches()
        first = next(batches, [])
        writer = RunWriter(
            folder,
            self._plan,
            RADIO,
            status=self._status(),
            recording=self._recording.name,
            inspector=Inspection(self._plan),
        )
        failure, next_checkpoint = None, 0.0
        try:
            if not first:
                raise RunError(self._diagnosis())
            for change in self._origin.grants:
                writer.note_grants(change)
            for results in itertools.chain([first], batches):
                while self._captures:
                    writer.note_block(self._captures.popleft())
                for result in results:
                    writer.add(result)
                if time.monotonic() >= next_checkpoint:
                    writer.checkpoint(
                        self._slots_lost, self._status(), self._receiver.locked, stream=self._report()
                    )
                    progress(self._received, self._slots_lost)
                    next_checkpoint = time.monotonic() + CHECKPOINT_S
        except BaseException as error:
            failure = error
            raise
        finally:
            status = self._status()
            if self._recording.origin is None and writer.tally.all_blocks_failed:
                status.warnings.append(NOTHING_DECODED)
            if failure is None and not self._is_replay and fits_badly(first):
                status.warnings += self._differences()
            writer.close(self._slots_lost, status, describe_failure(failure), stream=self._report())

    def _restart(self) -> None:
        self._early: list[SlotResult] = []
        self._captures: deque[Block] = deque()
        self._receiver = Receiver(
            self._plan,
            feedback=self._origin.harq_feedback,
            grants=self._origin.grants,
            on_air_from_start=not self._is_replay,
            dc_hz=self.playback.dc_hz(self.tuning),
        )

    def _batches(self) -> Iterator[list[SlotResult]]:
        """Yield results a few at a time, up to the last slot that the recorded run reported."""
        wanted = self._origin.slots_received or sys.maxsize
        for results in filter(
            None, (after_lead_in(each, self._receiver.schedule) for each in self._corrected())
        ):
            results = results[: wanted - self._received]
            self._received += len(results)
            for result in results:
                result.cfo_hz += self.tuning.found_hz
            yield results
            if self._received == wanted:
                return

    def _corrected(self) -> Iterator[list[SlotResult]]:
        """Yield the results, beginning again for as long as the first ones show a better way to play them."""
        for corrections in itertools.count():
            batches = self._receive()
            try:
                while len(self._early) < TRIAL_SLOTS and (results := next(batches, None)) is not None:
                    self._early += results
            except InputError:
                yield self._early
                raise
            if self._is_replay or corrections == MAX_CORRECTIONS or not self._correct_playback():
                break
            self._restart()
        yield self._early
        yield from batches

    def _correct_playback(self) -> bool:
        if ppm := self._receiver.report.rate_error_ppm:
            self.playback.correct_rate(ppm)
            return True
        offsets = [abs(result.cfo_hz) for result in self._early]
        return bool(offsets) and self.playback.narrow_filter(max(offsets), self.tuning)

    def _receive(self) -> Iterator[list[SlotResult]]:
        played_s, examined_s, doubt_s = 0.0, 0.0, FIRST_DOUBT_S
        better = None
        for block in self.playback.blocks(self.tuning):
            if block.new_capture or block.time_s is not None:
                self._captures.append(replace(block, samples=block.samples[:, :0].copy()))
            yield self._receiver.push(block.samples, block.start, block.new_capture)
            played_s += block.samples.shape[1] / self._plan.ofdm.sample_rate_hz
            if played_s > doubt_s:
                if better := self._better_tuning(examined_s, played_s):
                    break
                examined_s, doubt_s = played_s, 8 * played_s
        else:
            yield self._receiver.flush()
            better = self._better_tuning(examined_s, math.inf)
        if better is not None:
            self.tuning = better
            self._restart()
            yield from self._receive()

    def _better_tuning(self, from_s: float, until_s: float) -> Tuning | None:
        if not self._plan.received_layers:
            return None
        if self._received or self._early or self._receiver.locked or self.tuning != self._given:
            return None
        return self.playback.find_tuning(self.playback.strongest_excerpt(from_s, until_s), self._given)

    @property
    def _slots_lost(self) -> int:
        """Slots that the recorded run lost at its very end leave no trace in the samples."""
        origin = self._origin
        if origin.slots_lost is not None and self._received == origin.slots_received:
            return origin.slots_lost
        return self._receiver.slots_lost

    def _report(self) -> StreamReport:
        """A recorded run ended with its last slot, and the samples that follow are no part of it."""
        report = self._receiver.report
        if not self._is_replay:
            return report
        return replace(report, slots_missing=min(report.slots_missing, self._slots_lost))

    def _status(self) -> RadioStatus:
        notes = [*self._recording.notes, *self.playback.notes(self.tuning)]
        if self.tuning.conjugate and not self._given.conjugate:
            notes.append(INVERTED)
        return replace(self._origin.status, warnings=[*self._origin.status.warnings, *notes])

    def _differences(self) -> list[str]:
        if self._plan.experiment.is_adaptive:
            return []
        return explain(
            self._recording, self._plan, self.tuning.conjugate, skip_nans=True, is_locked=bool(self._received)
        )

    def _diagnosis(self) -> str:
        playback, tuning = self.playback, self.tuning
        if not self._plan.received_layers:
            return f"{self._recording.name}: {NO_SRS}"
        excerpt = playback.strongest_excerpt(0, math.inf)
        samples = playback.raw(excerpt)
        findings = diagnosis.examine(samples.conj() if tuning.conjugate else samples, playback.rate_hz)
        tuned, offset_hz = playback.tuned(excerpt, tuning), playback.offset_hz(excerpt, tuning)
        diagnosis.compare_with_plan(findings, self._plan, tuned, playback.rate_hz, offset_hz)
        findings.advice[:0] = self._differences()
        return findings.text(f"{self._recording.name}: no signal found.")

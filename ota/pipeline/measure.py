"""A run's slots read again from its recording, untouched by the receiver, to measure the transmitter."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ota.analysis.transmitter.analyzer import Analyzer
from ota.analysis.transmitter.burst import Burst
from ota.analysis.transmitter.curves import write_curves
from ota.analysis.transmitter.findings import findings
from ota.arrays import Complex
from ota.errors import NoSignal, OtaError
from ota.pipeline.failure import describe_failure
from ota.pipeline.outcome import Outcome
from ota.pipeline.playback import Playback, Tuning
from ota.pipeline.progress import Progress, ignore_progress
from ota.recordings.recording import Segment
from ota.recordings.stream import BLOCK_BYTES, read_blocks
from ota.results.run import Run

POWER_POINTS = 1500


def add_measurements(
    outcome: Outcome, playback: Playback, tuning: Tuning, progress: Progress = ignore_progress
) -> Outcome:
    """Add the transmitter's figures to a run's summary, and its curves to the folder."""
    run = outcome.run
    if isinstance(outcome.failure, KeyboardInterrupt) or not run.summary["slots_received"]:
        return outcome
    try:
        found, curves = measure_slots(run, playback, tuning, progress)
        write_curves(run.path, curves)
    except (OtaError, KeyboardInterrupt) as error:
        return Outcome(run, error).amend({"error": describe_failure(error)})
    return outcome.amend(found)


def measure_slots(
    run: Run, playback: Playback, tuning: Tuning, progress: Progress = ignore_progress
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return what the summary gains, and the curves."""
    bursts = _bursts(run, playback, tuning)
    first = next(bursts)
    # The matrices are small, so BLAS threads would only spin.
    with threadpool_limits(1, "blas"):
        analyzer = Analyzer(playback.plan, playback.rate_hz, first)
        for count, burst in enumerate(itertools.chain([first], bursts), start=1):
            analyzer.add(burst)
            progress(count, 0)
        if not analyzer.slots:
            raise NoSignal(
                "No slot's DMRS stands far enough out of the noise to measure the transmitter.\n"
                "Connect it by cable, and record at a higher level."
            )
        analyzer.finish()
        with np.errstate(divide="ignore", invalid="ignore"):
            curves = analyzer.curves() | _power_over_time(playback, tuning, analyzer)
    return findings(analyzer, run.summary), curves


def _bursts(run: Run, playback: Playback, tuning: Tuning) -> Iterator[Burst]:
    ofdm, segments = playback.plan.ofdm, playback.recording.segments
    ratio = playback.rate_hz / ofdm.sample_rate_hz
    starts = [segment.start for segment in segments]
    captures = list(itertools.accumulate(int(segment.before == "gap") for segment in segments))
    margin = math.ceil(ofdm.fft_size * ratio)
    for result, _ in run.results():
        if not playback.plan.received_grants(result.slot):
            continue
        start, length = result.start_sample * ratio, math.ceil(ofdm.slot_lengths[result.slot] * ratio)
        first, count = math.floor(start) - margin, length + 2 * margin
        low, home, high = (max(bisect.bisect(starts, first + n) - 1, 0) for n in (0, count // 2, count))
        parts = [
            segments[index].part(skipped, first + count - starts[index] - skipped)
            for index in range(low, high + 1)
            if captures[index] == captures[home]
            for skipped in [max(first - starts[index], 0)]
        ]
        samples = np.zeros((playback.recording.samples.channels, count), np.complex64)
        recorded = range(0)
        for at, piece in _read(playback, tuning, parts):
            samples[:, at - first : at - first + piece.shape[1]] = piece
            if at <= first + count // 2 or at == recorded.stop:
                recorded = range(recorded.start if at == recorded.stop else at, at + piece.shape[1])
        centre_hz = playback.offset_hz(segments[home], tuning) - tuning.found_hz
        yield Burst(result.slot, samples, first, start, recorded, captures[home], centre_hz, result.cfo_hz)


def _read(playback: Playback, tuning: Tuning, segments: list[Segment]) -> Iterator[tuple[int, Complex]]:
    """The receiver has been through these samples, so any that are not finite were meant to be skipped."""
    size = BLOCK_BYTES // (8 * playback.recording.samples.channels)
    for block in read_blocks(playback.recording, segments, size, skip_nans=True):
        yield block.start, block.samples.conj() if tuning.conjugate else block.samples


def _power_over_time(playback: Playback, tuning: Tuning, analyzer: Analyzer) -> dict[str, np.ndarray]:
    """Return each chain's power through the whole recording, idle time included, a symbol a point at best."""
    segments = playback.recording.segments
    begin, end = segments[0].start, max(segment.start + segment.count for segment in segments)
    step = max(math.ceil((end - begin) / POWER_POINTS), round(playback.rate_hz * analyzer.slot_s / 14))
    counts = np.zeros(math.ceil((end - begin) / step))
    sums = np.zeros((len(analyzer.envelopes), len(counts)))
    for at, samples in _read(playback, tuning, list(segments)):
        cell, count = (at - begin) // step, samples.shape[1]
        edges = np.arange(cell * step + begin - at, count, step).clip(0)
        powers = np.abs(analyzer.wiring.apply(samples)) ** 2
        sums[:, cell : cell + len(edges)] += np.add.reduceat(powers, edges, axis=1, dtype=float)
        counts[cell : cell + len(edges)] += np.diff(edges, append=count)
    counts[counts < step / 2] = np.nan
    times_s = (begin + step * (np.arange(len(counts)) + 0.5)) / playback.rate_hz
    return {"power_time_s": times_s, "power_db": 10 * np.log10((sums / counts).clip(1e-30))}

"""The SS blocks in a recording of which nothing is known."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ota.errors import InputError, RunError
from ota.files import json_document, replacing
from ota.radio.base import Block
from ota.recordings.recording import INVERTED, Recording, Segment
from ota.recordings.stream import BLOCK_BYTES, read_blocks
from ota.results.folder import SLOTS, SUMMARY, create_run_folder
from ota.results.header import FORMAT_VERSION
from ota.rx.sync import diagnosis, ssb_search

PERIOD_S = 0.02
"""A cell that serves initial access repeats its blocks at least this often (TS 38.213 4.1)."""
SEARCHED_S = 0.16
"""The longest period of any cell."""
MAX_ANTENNAS = 4
MAX_WINDOW_VALUES = 1 << 22
MAX_RATE_HZ = 2e9
MAX_ERROR = 30e-6
"""The most that a recorder's oscillator is taken to be off."""


@dataclass(frozen=True)
class RasterPoint:
    gscn: int
    cfo_hz: float


@dataclass(frozen=True)
class SsBlock:
    """An SS block in a recording."""

    cell_id: int
    scs_khz: int
    pss_start_sample: int
    """Where the cyclic prefix of the PSS begins, at the recording's rate."""
    offset_hz: float
    """The block's subcarrier 120, from the recording's centre."""
    ssb_frequency_hz: float | None
    """As measured. None, like the next two, when the recording's centre frequency is unknown."""
    gscn: int | None
    """The nearest point of the synchronization raster, if it is near enough to be the one meant."""
    cfo_hz: float | None
    """From that point."""
    correlation: float
    """With the SSS, from 0 to 1."""
    inverted: bool
    gscn_candidates: tuple[RasterPoint, ...] = ()
    """Every point within an oscillator's error, the nearest first. Below 3 GHz they lie 100 kHz apart."""


class CellSearch:
    """Searches the start of a recording, a period at a time."""

    def __init__(self, recording: Recording, conjugate: bool = False, skip_nans: bool = False) -> None:
        needs = "Say what was sent with --experiment"
        if recording.rate_hz is None:
            raise InputError(
                f"{recording.name}: states no sample rate. {needs}, or give --rate to search for SS blocks."
            )
        if not ssb_search.spacings_that_fit(recording.rate_hz) or recording.rate_hz > MAX_RATE_HZ:
            raise InputError(
                f"{recording.name}: its sample rate is {diagnosis.hertz(recording.rate_hz)}, and a search "
                f"for SS blocks needs 1.92 MHz to 2 GHz. {needs}."
            )
        self._recording, self._rate_hz = recording, recording.rate_hz
        self._conjugate, self._skip_nans = conjugate, skip_nans
        self._best_correlation = 0.0
        self._strongest = np.zeros((1, 0), np.complex64)

    def carry_out(self, out: Path | None) -> dict[str, Any]:
        """Return the clearest block's keys and the list of all, and store that as summary.json in `out`."""
        blocks, origin = self.blocks(), self._recording.origin
        if not blocks:
            raise self._failure()
        summary = {
            "format_version": FORMAT_VERSION,
            **asdict(max(blocks, key=lambda block: block.correlation)),
            "ss_blocks": [asdict(block) for block in blocks],
            "labels": origin.status.labels if origin else [],
            "warnings": self._recording.notes
            + [INVERTED] * (blocks[0].inverted and not self._conjugate)
            + _raster_doubts(blocks),
        }
        if out is not None:
            folder = create_run_folder(out, "")
            with replacing(folder / SUMMARY) as partial:
                partial.write_bytes(json_document(summary))
            (folder / SLOTS).unlink()
        return summary

    def blocks(self) -> list[SsBlock]:
        """Return the blocks found up to the end of the first period that has any, in order of time."""
        blocks: list[SsBlock] = []
        searched, most_power = 0.0, -1.0
        for window, segment, fresh in self._windows():
            if not self._strongest.size or window.samples.var() > most_power:
                self._strongest, most_power = window.samples, float(window.samples.var())
            for conjugate in (True,) if self._conjugate else (False, True):
                if blocks and blocks[0].inverted != conjugate:
                    continue
                search = ssb_search.search_ss_blocks(
                    window.samples.conj() if conjugate else window.samples, self._rate_hz
                )
                self._best_correlation = max(self._best_correlation, search.best_correlation)
                for found in search.blocks:
                    block = _located(found, window.start, segment.center_hz, conjugate)
                    if not any(_is_same(block, other, self._rate_hz) for other in blocks):
                        blocks.append(block)
            searched += fresh / self._rate_hz
            if searched >= (PERIOD_S if blocks else SEARCHED_S) - 1e-6:
                break
        return sorted(blocks, key=lambda block: block.pss_start_sample)

    def _failure(self) -> RunError:
        findings = diagnosis.examine(self._strongest, self._rate_hz)
        findings.seen["best correlation"] = (
            f"{self._best_correlation:.2f} with an SSS, where a cell needs {ssb_search.MIN_SSS_CORRELATION}"
        )
        findings.advice += [
            *self._recording.notes,
            "An uplink has no SS block, and a downlink need not. Say what was sent with --experiment.",
            f"Only the first {1000 * SEARCHED_S:.0f} ms are searched. Check the sample rate, and that the "
            "recording spans the block's frequency and at least 20 ms.",
        ]
        return RunError(findings.text(f"{self._recording.name}: no SS block found."))

    def _windows(self) -> Iterator[tuple[Block, Segment, int]]:
        """Yield stretches that overlap by more than a block, each with its number of new samples."""
        antennas = min(self._recording.samples.channels, MAX_ANTENNAS)
        step = int(min(PERIOD_S * self._rate_hz, MAX_WINDOW_VALUES / antennas))
        overlap = int(6 * self._rate_hz / 15e3)
        piece = max(BLOCK_BYTES // (8 * self._recording.samples.channels), 64)
        for segment in self._recording.unbroken():
            for done in range(0, segment.count, step):
                part = segment.part(done, step + overlap)
                samples = np.zeros((antennas, part.count), np.complex64)
                for block in read_blocks(self._recording, [part], piece, self._skip_nans):
                    first = block.start - part.start
                    samples[:, first : first + block.samples.shape[1]] = block.samples[:antennas]
                yield Block(samples, part.start), segment, min(step, part.count)


def _is_same(block: SsBlock, other: SsBlock, rate_hz: float) -> bool:
    scs_hz = 1000 * block.scs_khz
    same_time = abs(block.pss_start_sample - other.pss_start_sample) < rate_hz / scs_hz
    return block.cell_id == other.cell_id and same_time and abs(block.offset_hz - other.offset_hz) < scs_hz


def _located(found: ssb_search.FoundBlock, start: int, center_hz: float | None, inverted: bool) -> SsBlock:
    offset_hz = round(found.offset_hz, 1)
    block = SsBlock(
        cell_id=found.cell_id,
        scs_khz=found.scs_khz,
        pss_start_sample=start + found.pss_start_sample,
        offset_hz=offset_hz,
        ssb_frequency_hz=None,
        gscn=None,
        cfo_hz=None,
        correlation=round(found.correlation, 4),
        inverted=inverted,
    )
    if not center_hz:
        return block
    block = replace(block, ssb_frequency_hz=center_hz + offset_hz)
    points = tuple(
        RasterPoint(gscn, round(center_hz + offset_hz - raster_hz, 1))
        for gscn, raster_hz in raster_points(center_hz + offset_hz)
        if abs(center_hz + offset_hz - raster_hz) < MAX_ERROR * raster_hz
    )
    return (
        replace(block, gscn=points[0].gscn, cfo_hz=points[0].cfo_hz, gscn_candidates=points)
        if points
        else block
    )


def _raster_doubts(blocks: list[SsBlock]) -> list[str]:
    doubts = {
        tuple(point.gscn for point in block.gscn_candidates): "The GSCN is "
        + " or ".join(
            f"{point.gscn} (with a CFO of {point.cfo_hz / 1e3:+.1f} kHz)" for point in block.gscn_candidates
        )
        + f": the recorder's oscillator may be {1e6 * MAX_ERROR:.0f} ppm off. Its true error settles it."
        for block in blocks
        if len(block.gscn_candidates) > 1
    }
    return list(doubts.values())


def raster_points(frequency_hz: float) -> list[tuple[int, float]]:
    """Return the GSCNs round a frequency, each with its own, the nearest first (TS 38.104 5.4.3.1)."""
    low = min(max(round((frequency_hz - 150e3) / 1200e3), 1), 2499)
    middle = min(max(round((frequency_hz - 3000e6) / 1.44e6), 0), 14756)
    high = min(max(round((frequency_hz - 24250.08e6) / 17.28e6), 0), 4383)
    points = [(3 * low + (m - 3) // 2, low * 1200e3 + m * 50e3) for m in (1, 3, 5)]
    points += [(7499 + middle, 3000e6 + middle * 1.44e6), (22256 + high, 24250.08e6 + high * 17.28e6)]
    return sorted(points, key=lambda point: abs(point[1] - frequency_hz))

"""Slots reduced to one point of a curve over time."""

import math
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple

MAX_POINTS = 400


class Point(NamedTuple):
    """Means over some consecutive slots; NaN for what none of them measured."""

    slots: int
    cfo_hz: float
    clock_ppm: float
    timing_offset: float
    evm_percent: float
    blocks: int
    block_errors: int

    @property
    def bler(self) -> float:
        return self.block_errors / self.blocks if self.blocks else math.nan


def reduce_slots(records: Iterable[Mapping[str, Any]]) -> Point:
    """Reduce lines of slots.jsonl, averaging and counting as the summary does."""
    slots = measured = blocks = block_errors = 0
    cfo = clock = timing = error = 0.0
    for record in records:
        slots += 1
        cfo += _or_nan(record["cfo_hz"])
        clock += _or_nan(record["clock_ppm"])
        timing += _or_nan(record["timing_offset"])
        if record["evm_percent"] is not None:
            measured += 1
            error += record["evm_percent"] ** 2
        for block in record["blocks"]:
            blocks += block["final"] or not block["crc_ok"]
            block_errors += not block["crc_ok"]
    count = slots or math.nan
    evm = math.sqrt(error / (measured or math.nan))
    return Point(slots, cfo / count, clock / count, timing / count, evm, blocks, block_errors)


def reduce_run(records: Iterable[Mapping[str, Any]], slots: int) -> list[Point]:
    """Reduce the first `slots` lines to at most MAX_POINTS points."""
    remaining, step = islice(records, slots), math.ceil(slots / MAX_POINTS)
    points = []
    while (point := reduce_slots(islice(remaining, step))).slots:
        points.append(point)
    return points


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value

"""Running means and error counts, in constant memory."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ota.arrays import Real
from ota.rx.result import BlockResult

NORMAL_QUANTILE_95 = 1.959963984540054


def wilson_interval(errors: int, trials: int) -> tuple[float, float]:
    """Return Wilson's 95% interval for an error rate, taking the trials as independent."""
    z2 = NORMAL_QUANTILE_95**2
    centre = (errors + z2 / 2) / (trials + z2)
    half = math.sqrt(z2 * (errors * (trials - errors) / trials + z2 / 4)) / (trials + z2)
    return 0.0 if errors == 0 else centre - half, 1.0 if errors == trials else centre + half


def decibels(power: ArrayLike) -> Real:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(power)


def number(value: Any) -> float | None:
    """Return a value as strict JSON has it: a float, or None where nothing was measured."""
    return float(value) if math.isfinite(value) else None


class Mean:
    """A weighted mean down each column, which passes over values that are not finite."""

    def __init__(self, shape: int | tuple[()] = ()) -> None:
        self.total = np.zeros(shape)
        self.weight = np.zeros(shape)

    def add(self, values: Real, weights: Real | float = 1.0) -> None:
        """Take in rows, [row, ...]."""
        known = np.isfinite(values) & np.isfinite(weights)
        used = np.where(known, weights, 0.0)
        self.total += (np.where(known, values, 0.0) * used).sum(axis=0)
        self.weight += used.sum(axis=0)

    @property
    def value(self) -> Real:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.total / self.weight


class Median:
    """The median of positive values, from a histogram whose bins are 0.01% wide."""

    BINS_PER_NEPER = 10_000

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Median":
        """Copying thousands of bins one by one would hold up a live run for milliseconds."""
        twin = Median()
        twin._bins = self._bins.copy()
        return twin

    def add(self, values: Real) -> None:
        logarithms = np.log(np.maximum(values[np.isfinite(values)], 1e-12))
        self._bins.update(np.rint(self.BINS_PER_NEPER * logarithms).astype(int).tolist())

    @property
    def value(self) -> float:
        if not self._bins:
            return math.nan
        bins, counts = (np.fromiter(each, int) for each in (self._bins, self._bins.values()))
        bins, counts = np.sort(bins), counts[np.argsort(bins)]
        middle = np.searchsorted(counts.cumsum(), [(counts.sum() - 1) // 2, counts.sum() // 2], side="right")
        return float(np.exp(bins[middle] / self.BINS_PER_NEPER).mean())


@dataclass(slots=True)
class BlockCounts:
    """Decoding attempts. Each transmission of a transport block is one attempt."""

    blocks: int = 0
    errors: int = 0
    first_blocks: int = 0
    first_errors: int = 0
    final_blocks: int = 0
    final_errors: int = 0
    offered_bits: int = 0
    delivered_bits: int = 0
    compared_bits: int = 0
    bit_errors: int = 0

    def add(self, block: BlockResult) -> None:
        self.offered_bits += block.size
        if block.crc_ok and not block.final:
            return  # A fixed RV sequence repeats a block that has passed, which only costs air time.
        failed = not block.crc_ok
        self.blocks += 1
        self.errors += failed
        if not failed:
            self.delivered_bits += block.size
        if block.transmission == 0:
            self.first_blocks += 1
            self.first_errors += failed
        if block.final:
            self.final_blocks += 1
            self.final_errors += failed
            if block.bit_errors is not None:
                self.compared_bits += block.size
                self.bit_errors += block.bit_errors

    @classmethod
    def total(cls, counts: Iterable["BlockCounts"]) -> "BlockCounts":
        return cls(*map(sum, zip(*map(astuple, counts), strict=True)))

    def rates(self, air_time_s: float, received_share: float) -> dict[str, Any]:
        """Return the summary's keys on decoding. Lost slots deliver nothing."""
        return {
            "blocks": self.blocks,
            "block_errors": self.errors,
            "bler": _ratio(self.errors, self.blocks),
            "bler_interval": list(wilson_interval(self.errors, self.blocks)) if self.blocks else None,
            "first_bler": _ratio(self.first_errors, self.first_blocks),
            "residual_bler": _ratio(self.final_errors, self.final_blocks),
            "bits": int(self.compared_bits),
            "bit_errors": int(self.bit_errors),
            "ber": _ratio(self.bit_errors, self.compared_bits),
            "throughput_fraction": _ratio(self.delivered_bits * received_share, self.offered_bits),
            "throughput_mbps": _ratio(self.delivered_bits / 1e6, air_time_s) if self.blocks else None,
        }


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None

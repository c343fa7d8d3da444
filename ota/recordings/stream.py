"""A recording as a stream of blocks, checked, and brought to a carrier's rate and centre."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ota.arrays import Complex, Mask
from ota.errors import InputError
from ota.radio.base import Block
from ota.recordings.recording import Recording, Segment, real_valued

BLOCK_BYTES = 1 << 20
MAX_MAGNITUDE = 1e12
"""Beyond this, the squares of samples overflow single precision."""
_SKIPPED = "Some samples are NaN or infinite, and were skipped as gaps."


def read_blocks(
    recording: Recording, segments: Iterable[Segment], block_samples: int, skip_nans: bool = False
) -> Iterator[Block]:
    """Yield the segments' samples as they are. With `skip_nans`, those that are not finite leave a gap.

    They stay in the file's memory order, since the receiver copies them anyway.
    """
    seen_complex, is_first = False, True
    for segment in segments:
        new_capture = segment.before == "gap"
        time_s, is_first = segment.time_s if new_capture or is_first else None, False
        for done in range(0, segment.count, block_samples):
            samples = recording.samples.read(segment.first + done, min(block_samples, segment.count - done))
            spans = [(0, samples.shape[1])]
            if (invalid := _invalid(samples)) is not None:
                if not skip_nans:
                    raise _invalid_samples(recording.name, samples, segment.first + done, invalid)
                if _SKIPPED not in recording.notes:
                    recording.notes.append(_SKIPPED)
                spans, samples[:, invalid] = _valid_spans(invalid), 0
            seen_complex = seen_complex or _is_complex(recording.name, samples)
            for first, stop in spans:
                yield Block(samples[:, first:stop], segment.start + done + first, new_capture, time_s)
                new_capture, time_s = False, None


def _invalid(samples: Complex) -> Mask | None:
    """One fast pass settles the usual case: a sum of squares is small only if every term is."""
    floats = samples.ravel("K").view(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        if np.dot(floats, floats) < MAX_MAGNITUDE**2:
            return None
        invalid = ~np.asarray((np.abs(samples) < MAX_MAGNITUDE).all(axis=0))
    return invalid if invalid.any() else None


def _invalid_samples(name: str, samples: Complex, first: int, invalid: Mask) -> InputError:
    index = int(invalid.argmax())
    finite = np.isfinite(samples[:, index]).all()
    what = f"is over the limit of {MAX_MAGNITUDE:g}" if finite else "is NaN or infinite"
    return InputError(
        f"{name}: sample {first + index:,} {what} (unusable: {int(invalid.sum()):,} of the "
        f"{len(invalid):,} samples around it).\nIf they are many, the sample type or byte order is "
        "wrong: name it with --format. If they are few, --skip-nans treats them as gaps."
    )


def _valid_spans(invalid: Mask) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(invalid, prepend=True, append=True)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _is_complex(name: str, samples: Complex) -> bool:
    """Return False while there is too little signal to tell."""
    if samples.imag.any():
        return True
    if np.count_nonzero(samples.real) > 1000 and np.ptp(samples.real, axis=1).any():
        raise real_valued(name, "every Q value is zero")
    return False


def shift(blocks: Iterable[Block], cycles: float, conjugate: bool) -> Iterator[Block]:
    """Conjugate if asked, then move the spectrum up by `cycles` a sample."""
    for block in blocks:
        samples = block.samples.conj() if conjugate else block.samples
        if cycles:
            rotation = _phasors(cycles, 1 << (samples.shape[1] - 1).bit_length())[: samples.shape[1]]
            samples = samples * (rotation * np.complex64(np.exp(2j * np.pi * (cycles * block.start % 1))))
        yield replace(block, samples=samples)


@lru_cache(maxsize=2)
def _phasors(cycles: float, count: int) -> Complex:
    return np.exp(2j * np.pi * cycles * np.arange(count)).astype(np.complex64)


def resample(
    blocks: Iterable[Block],
    rate_in: float,
    rate_out: float,
    passband_hz: float,
    stopband_hz: float | None = None,
) -> Iterator[Block]:
    """Apply a `Resampler`. Gaps stay gaps, and `start` then counts samples at the new rate."""
    if math.isclose(rate_in, rate_out, rel_tol=1e-12) and stopband_hz is None:
        yield from blocks
        return
    from ota.dsp.resampling import Resampler

    resampler = Resampler(rate_in, rate_out, passband_hz, stopband_hz)
    expected, new_capture, time_s = None, False, None

    def emit(samples: Complex) -> Iterator[Block]:
        nonlocal new_capture, time_s
        if samples.size:
            yield Block(samples, resampler.next_output - samples.shape[1], new_capture, time_s)
            new_capture, time_s = False, None

    for block in blocks:
        if block.new_capture or block.start != expected:
            if expected is not None:
                yield from emit(resampler.flush())
            resampler.restart(block.start, len(block.samples))
            new_capture = new_capture or block.new_capture
            time_s = time_s if block.time_s is None else block.time_s
        expected = block.start + block.samples.shape[1]
        yield from emit(resampler.push(block.samples))
    if expected is not None:
        yield from emit(resampler.flush())

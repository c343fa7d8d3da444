"""What happens in mid-run: silence, bursts, gain steps, and samples that are dropped or repeated."""

from collections.abc import Iterator

import numpy as np

from ota.arrays import Complex
from ota.plan.frame import Plan

_FOREVER = 2**62


class Events:
    """The [[channel.event]] entries as spans of samples, counted as if none were dropped or repeated."""

    def __init__(self, plan: Plan) -> None:
        keys, per_ms = plan.experiment.channel, plan.ofdm.sample_rate_hz / 1e3
        self._spans: dict[str, list[tuple[int, int, float]]] = {}
        self.jumps: list[tuple[int, int]] = []
        """Where samples are repeated and how many, in order. A negative number is dropped."""
        for event in sorted(keys.event, key=lambda event: event.at_ms):
            # Silence is the transmitter's, and the others are timed by the signal's arrival.
            ratio, delay = (
                (1, 0) if event.kind == "silence" else (1 + keys.clock_ppm * 1e-6, keys.delay_ns * 1e-6)
            )
            first = round((event.at_ms * ratio + delay) * per_ms)
            stop = (
                _FOREVER if event.duration_ms is None else first + round(event.duration_ms * ratio * per_ms)
            )
            self._spans.setdefault(event.kind, []).append((first, stop, event.power_db or 0))
            if event.samples:
                # Nothing can happen within samples that are dropped, nor repeat what came before the stream.
                first = max([first, *(at - count for at, count in self.jumps if count < 0)])
                self.jumps.append((first, min(event.samples, first)))

    def silences(self, start: int, count: int) -> list[slice]:
        """Return where the transmitter is off, within `count` of its samples from `start`."""
        return [span for span, _ in self._within("silence", start, count)]

    def bursts(self, start: int, count: int) -> list[tuple[slice, float]]:
        """Return the bursts within these received samples, with their power over the signal's."""
        return [(span, 10 ** (db / 10)) for span, db in self._within("interference", start, count)]

    def gain_steps(self, start: int, count: int) -> list[tuple[slice, float]]:
        """Return where the receiver's gain differs within these samples, and by what factor."""
        return [(span, 10 ** (db / 20)) for span, db in self._within("gain-step", start, count)]

    def before_slips(self, sample: int) -> int:
        """Return the number that a sample of the output had before any were dropped or repeated."""
        for at, count in self.jumps:
            if sample < at:
                break
            sample -= count
        return sample

    def _within(self, kind: str, start: int, count: int) -> Iterator[tuple[slice, float]]:
        for first, stop, power_db in self._spans.get(kind, ()):
            if first < start + count and stop > start:
                yield slice(max(first - start, 0), min(stop - start, count)), power_db


class Slips:
    """Drops and repeats samples with no sign in their numbering, as a driver that hides an overflow does."""

    def __init__(self, events: Events) -> None:
        self._jumps = events.jumps
        self._kept = max([0, *(count for _, count in events.jumps)])
        self._recent: Complex | None = None
        self._sent = 0

    def apply(self, start: int, samples: Complex) -> tuple[int, Complex]:
        """Take the stream's next piece, and return where the output goes on and with what."""
        if not self._jumps:
            return start, samples
        stop = start + samples.shape[1]
        known = samples if self._recent is None else np.concatenate([self._recent, samples], axis=1)
        self._recent = known[:, max(known.shape[1] - self._kept, 0) :]
        numbers = np.arange(start, stop)
        for at, count in self._jumps:
            if count < 0:
                numbers = numbers[(numbers < at) | (numbers >= at - count)]
        for at, count in reversed(self._jumps):
            if count > 0 and start <= at < stop:
                numbers = np.insert(numbers, np.searchsorted(numbers, at), np.arange(at - count, at))
        self._sent += len(numbers)
        return self._sent - len(numbers), known.take(numbers - stop, axis=1)

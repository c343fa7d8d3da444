"""Sharing the receiver's work between threads, in ways that change no result."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from ota.rx.result import SlotResult

_MOST_THREADS = 4


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_threads() -> int:
    """Return OMP_NUM_THREADS if it is set, else the usable cores, up to four."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return min(int(asked), _MOST_THREADS)
    return min(usable_cores(), _MOST_THREADS)


class Workers:
    """The caller and `threads - 1` others.

    With `overlap`, one of those finishes a batch while the caller begins the next. A thread with nothing
    else to do takes a share of that batch's slots.
    """

    def __init__(self, threads: int, overlap: bool) -> None:
        self.overlaps = overlap and threads > 1
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "ota-rx")
        self._shares: deque[tuple[Callable[[], None], Future[None]]] = deque()
        self._pending: Future[list[SlotResult]] | None = None
        self._is_fresh = False
        self._results: list[SlotResult] = []

    def finish(self, batch: Callable[[], list[SlotResult]]) -> None:
        """Have a batch finished, after the one before it."""
        self.wait()
        if self.overlaps:
            self._pending, self._is_fresh = self._pool.submit(batch), True
        else:
            self._results += batch()

    def wait(self) -> None:
        if self._pending is not None:
            self._help()
            results, self._pending = self._pending.result(), None
            self._results += results

    def take(self, everything: bool) -> list[SlotResult]:
        """Return the results so far. Unless `everything`, a batch given since the last call runs on."""
        if everything or not self._is_fresh:
            self.wait()
        results, self._results, self._is_fresh = self._results, [], False
        return results

    def share(self, work: Callable[[int, int], None], slots: int, step: int) -> None:
        """Call `work(first, last)` on ranges that cover the slots, at most `step` at a time."""
        if self.threads == 1 or slots <= step:
            for first in range(0, slots, step):
                work(first, min(first + step, slots))
            return
        shares = [
            (partial(work, first, min(first + step, slots)), Future[None]())
            for first in range(0, slots, step)
        ]
        self._shares.extend(shares)
        for _ in range(self.threads - 1 - self.overlaps):
            self._pool.submit(self._help)
        self._help()
        for _, outcome in shares:
            outcome.result()

    def _help(self) -> None:
        while True:
            try:
                work, outcome = self._shares.popleft()
            except IndexError:
                return
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)
                raise

"""Sharing the receiver's work between threads, in ways that change no result."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise

from ota.rx.result import SlotResult

_MOST_THREADS = 4
_SMALLEST_SHARE = 100_000
"""Elements below which waking a thread costs more than it saves."""


def default_threads() -> int:
    """Return OMP_NUM_THREADS if it is set, else the usable cores, up to four."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return min(int(asked), _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


class Workers:
    """Runs work that is independent from slot to slot."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads - 1, "ota-rx") if threads > 1 else None

    def share(self, work: Callable[[int, int], None], slots: int, elements: int) -> None:
        """Call `work(first, last)` on ranges that cover the slots, which hold `elements` values in all."""
        shares = min(self._threads, slots, elements // _SMALLEST_SHARE)
        if self._pool is None or shares < 2:
            work(0, slots)
            return
        own, *others = pairwise(slots * share // shares for share in range(shares + 1))
        futures = [self._pool.submit(work, *bounds) for bounds in others]
        try:
            work(*own)
        finally:
            for future in futures:
                future.result()


class Backlog:
    """Finishes one batch on a thread of its own, if it may, while the caller begins the next."""

    def __init__(self, threaded: bool) -> None:
        self._pool = ThreadPoolExecutor(1, "ota-rx-backlog") if threaded else None
        self._pending: Future[list[SlotResult]] | None = None
        self._is_fresh = False
        self._results: list[SlotResult] = []

    def add(self, job: Callable[[], list[SlotResult]]) -> None:
        self.wait()
        if self._pool is None:
            self._results += job()
        else:
            self._pending, self._is_fresh = self._pool.submit(job), True

    def wait(self) -> None:
        if self._pending is not None:
            results, self._pending = self._pending.result(), None
            self._results += results

    def take(self, everything: bool) -> list[SlotResult]:
        """Return the results so far. Unless `everything`, a job added since the last call is left to run."""
        if everything or not self._is_fresh:
            self.wait()
        results, self._results, self._is_fresh = self._results, [], False
        return results

"""The receiver: samples in, a result for each slot found."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from ota.arrays import Complex
from ota.errors import InputError
from ota.plan.frame import Plan
from ota.plan.payload import Payload
from ota.plan.schedule import GrantChange, Schedule
from ota.rx.blocks import choose_blocks
from ota.rx.interface import Equalizer, Estimator
from ota.rx.result import SlotResult, StreamReport
from ota.rx.stream.srs_only import SrsFollower
from ota.rx.stream.synchronizer import Synchronizer
from ota.rx.sync.acquisition import Acquirer
from ota.rx.workers import default_threads

MAX_ANTENNAS = 64


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Receiver:
    """Finds the plan's slots in a stream, in bounded memory and whatever the size of its chunks.

    Slots are worked on in batches, so results come in bursts: call `flush` at the end of the stream.
    """

    def __init__(
        self,
        plan: Plan,
        feedback: bool = False,
        threads: int | None = None,
        *,
        estimator: Estimator | str | None = None,
        equalizer: Equalizer | str | None = None,
        on_air_from_start: bool = False,
        dc_hz: float = 0.0,
        grants: Iterable[GrantChange] = (),
    ) -> None:
        """Results do not depend on `threads`.

        Args:
            feedback: the transmitter is told each CRC.
            on_air_from_start: slots are missing even before the first that is found.
            dc_hz: where the radio's DC offset lies, if the samples have been shifted in frequency.
            grants: with `feedback` and "auto" keys, what a closed loop chose; `schedule` takes more.
                Without feedback every slot has the plan's one grant, as a `Transmitter` sends it.
        """
        plan = plan.without_channel()
        self._on_air_from_start, self._dc_hz = on_air_from_start, dc_hz
        self.schedule = Schedule(plan, grants) if plan.experiment.is_adaptive and feedback else None
        self._plan, self._feedback = plan, feedback
        self._blocks = choose_blocks(plan.experiment.receiver, estimator, equalizer)
        self._threads = threads or default_threads()
        self._payload = Payload(plan)
        self._acquirer = Acquirer(plan, self._payload) if plan.received_layers else None
        self._synchronizer: Synchronizer | SrsFollower | None = None

    @property
    def locked(self) -> bool:
        """Whether a slot was found within the last two frames."""
        return self._synchronizer is not None and self._synchronizer.locked

    @property
    def slots_lost(self) -> int:
        """Scheduled slots in gaps of known length, torn ones, and with our own payload the missing ones."""
        return self._synchronizer.slots_lost if self._synchronizer else 0

    @property
    def report(self) -> StreamReport:
        """The missing slots, events and warnings so far. It waits for the batch in hand."""
        return self._synchronizer.report() if self._synchronizer else StreamReport()

    @property
    def best_score(self) -> float:
        """How near any search came to a lock; see `Acquirer.best_score`."""
        return self._acquirer.best_score if self._acquirer else 0.0

    def push(
        self, samples: ArrayLike, start: int | None = None, new_capture: bool = False
    ) -> list[SlotResult]:
        """Take the next samples, [antenna, sample], and return the slots that they complete.

        `start` is the index of the first one; a jump forwards is a gap, and samples already seen are ignored.
        `new_capture` says that a gap of unknown length came before them.
        """
        block = self._checked(samples)
        if self._synchronizer is None:
            self._synchronizer = self._follower(len(block))
            self._synchronizer.resume(start or 0, keep_timing=False)
        stream, results = self._synchronizer, []
        start = stream.buffer.end if start is None else start
        if new_capture or start > stream.buffer.end:
            results += self.flush()
            stream.resume(start, keep_timing=not new_capture)
        block = block[:, stream.buffer.end - start :]
        while block.shape[1]:
            # Samples taken before they are needed would have to be moved down the buffer again.
            needed = block[:, : max(stream.newest_needed - stream.buffer.end, 1)]
            block = block[:, stream.buffer.append(needed, stream.oldest_needed) :]
            if stream.buffer.end >= stream.newest_needed:
                results += self._advance(stream, at_end=False)
        return results

    def flush(self) -> list[SlotResult]:
        """Return the whole slots among the samples still held."""
        return self._advance(self._synchronizer, at_end=True) if self._synchronizer else []

    def _follower(self, antennas: int) -> Synchronizer | SrsFollower:
        if self._acquirer is None:
            return SrsFollower(self._plan, antennas)
        return Synchronizer(
            self._plan,
            antennas,
            self._acquirer,
            self._payload,
            self._feedback,
            self._threads,
            self._blocks,
            self._on_air_from_start,
            self._dc_hz,
            self.schedule,
        )

    @staticmethod
    def _advance(stream: Synchronizer | SrsFollower, at_end: bool) -> list[SlotResult]:
        # The matrices are small: BLAS threads would only spin, and make sums depend on their number.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return stream.advance(at_end)

    def _checked(self, samples: ArrayLike) -> Complex:
        block = np.atleast_2d(np.asarray(samples))
        if block.ndim != 2 or not np.iscomplexobj(block):
            raise InputError(
                "samples must be complex, as [antenna, sample]; "
                f"these are {block.dtype} with shape {block.shape}."
            )
        if not 1 <= len(block) <= MAX_ANTENNAS:
            raise InputError(
                f"samples have shape {block.shape}, which reads as {len(block)} antennas; "
                f"the most is {MAX_ANTENNAS}. Give them as [antenna, sample]."
            )
        if self._synchronizer and len(block) != self._synchronizer.buffer.antennas:
            raise InputError(
                f"samples have {len(block)} antennas, but the stream began with "
                f"{self._synchronizer.buffer.antennas}. Use a new Receiver for another array."
            )
        return block

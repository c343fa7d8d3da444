"""A sliding-window session with one peer: sequence numbers, reordering, loss detection and flow control."""

from collections import Counter, deque
from collections.abc import Callable, Container
from typing import Any, Generic, TypeVar

from ota.errors import RunError
from ota.nodes.states import State
from ota.nodes.wire import BadMessage, Chunk, encode

WINDOW = 20
"""Unacknowledged sample messages in flight. At least a receiver's batch, so that the nodes overlap."""
REORDER_DEPTH = 4
"""A missing message is lost once it has been overtaken by this many."""
LOSS_REPORTS = 3
"""It is also lost once this many of the peer's states have said that it was sent."""
_LOSS_HISTORY = 64
"""Lost sequence numbers kept, to tell a late message from a duplicate."""

RemoteState = TypeVar("RemoteState", bound=State)


class PeerError(RunError):
    """Another node failed or vanished; the cause is that node's."""


class Session(Generic[RemoteState]):
    """Sample messages are never retransmitted; states are cumulative acknowledgements."""

    def __init__(
        self,
        send: Callable[[list[Any]], object],
        remote: RemoteState,
        faults: Counter[str],
        antennas: Container[int] = (),
    ) -> None:
        self.remote = remote
        """The peer's newest state."""
        self.established = False
        self.antennas = antennas
        """How many the peer's samples may have; 0 admits repeats."""
        self.sent = 0
        self.taken = 0
        self._send = send
        self._faults = faults
        self._states_sent = 0
        self._newest_state = -1
        self._reorder_buffer: dict[int, Chunk] = {}
        self._declared_lost: deque[int] = deque(maxlen=_LOSS_HISTORY)
        self._reported_sent = deque([0] * LOSS_REPORTS, maxlen=LOSS_REPORTS)
        self._position = 0

    @property
    def window_open(self) -> bool:
        return self.sent - self.remote.taken < WINDOW

    @property
    def exhausted(self) -> bool:
        """Whether every sample message that the peer will ever send has been taken or lost."""
        return self.remote.exhausted and self.taken >= self.remote.sent

    def send_state(self, state: State) -> None:
        state.sent, state.taken = self.sent, self.taken
        self._send(encode(self._states_sent, state))
        self._states_sent += 1

    def send_samples(self, chunk: Chunk) -> None:
        self._send(encode(self.sent, chunk))
        self.sent += 1

    def accept(self, sequence: int, body: Chunk | State) -> None:
        """Buffer a decoded message. Raises `BadMessage` if it is outside the window or of the wrong kind."""
        if isinstance(body, Chunk):
            self._accept_samples(sequence, body)
        elif (
            not isinstance(body, type(self.remote))
            or body.taken > self.sent
            or body.sent > self.taken + WINDOW
        ):
            raise BadMessage("not this peer's state")
        elif sequence > self._newest_state:
            self._newest_state, self.remote, self.established = sequence, body, True
            self._reported_sent.append(body.sent)

    def take(self) -> Chunk | None:
        """Return the next samples in order, passing over lost messages."""
        while self.taken in self._reorder_buffer or self._is_overdue():
            chunk = self._reorder_buffer.pop(self.taken, None)
            self.taken += 1
            if chunk is None:
                self._faults["messages_lost"] += 1
                self._declared_lost.append(self.taken - 1)
            elif chunk.start < self._position:
                self._faults[BadMessage.counter] += 1
            else:
                self._position = chunk.start + chunk.samples.shape[1]
                return chunk
        return None

    def _accept_samples(self, sequence: int, chunk: Chunk) -> None:
        if len(chunk.samples) not in self.antennas or sequence >= self.taken + WINDOW:
            raise BadMessage("samples that were not asked for")
        if sequence in self._declared_lost:
            self._faults["messages_late"] += 1
        elif sequence < self.taken or sequence in self._reorder_buffer:
            self._faults["messages_repeated"] += 1
        else:
            if sequence < max(self._reorder_buffer, default=0):
                self._faults["messages_reordered"] += 1
            self._reorder_buffer[sequence] = chunk

    def _is_overdue(self) -> bool:
        overtaken = max(self._reorder_buffer, default=0) >= self.taken + REORDER_DEPTH
        return overtaken or min(self._reported_sent) > self.taken

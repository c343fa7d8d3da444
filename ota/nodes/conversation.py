"""One node's end of its exchange with another: order, loss and back-pressure, with no socket in sight."""

from collections import Counter, deque
from collections.abc import Callable, Container
from typing import Any, Generic, TypeVar

from ota.errors import RunError
from ota.nodes.states import State
from ota.nodes.wire import BadMessage, Chunk, encode

WINDOW = 20
"""Sample messages that may be sent and not yet taken. With under a receiver's batch, the nodes take turns."""
REORDER_DEPTH = 4
"""A missing message is lost once it has been overtaken by this many."""
REMINDERS = 3
"""It is also lost once this many of the peer's states have said that it was sent."""

Theirs = TypeVar("Theirs", bound=State)


class PeerError(RunError):
    """Another node failed or vanished; the cause is that node's."""


class Conversation(Generic[Theirs]):
    """Numbers what goes out, and puts what comes in back in order."""

    def __init__(
        self,
        send: Callable[[list[Any]], object],
        theirs: Theirs,
        faults: Counter[str],
        antennas: Container[int] = (),
    ) -> None:
        self.theirs = theirs
        """The peer's newest state."""
        self.heard = False
        self.antennas = antennas
        """How many the peer's samples may have; 0 admits repeats."""
        self.sent = 0
        self.taken = 0
        self._send = send
        self._faults = faults
        self._states_sent = 0
        self._newest_state = -1
        self._held: dict[int, Chunk] = {}
        self._given_up: deque[int] = deque(maxlen=64)
        self._claims = deque([0] * REMINDERS, maxlen=REMINDERS)
        self._position = 0

    @property
    def has_room(self) -> bool:
        return self.sent - self.theirs.taken < WINDOW

    @property
    def exhausted(self) -> bool:
        """Whether every sample message that the peer will ever send has been taken or lost."""
        return self.theirs.exhausted and self.taken >= self.theirs.sent

    def tell(self, state: State) -> None:
        state.sent, state.taken = self.sent, self.taken
        self._send(encode(self._states_sent, state))
        self._states_sent += 1

    def send_samples(self, chunk: Chunk) -> None:
        self._send(encode(self.sent, chunk))
        self.sent += 1

    def accept(self, sequence: int, body: Chunk | State) -> None:
        """File a decoded message, or raise `BadMessage` if this peer cannot have meant it."""
        if isinstance(body, Chunk):
            self._accept_samples(sequence, body)
        elif (
            not isinstance(body, type(self.theirs))
            or body.taken > self.sent
            or body.sent > self.taken + WINDOW
        ):
            raise BadMessage("not this peer's state")
        elif sequence > self._newest_state:
            self._newest_state, self.theirs, self.heard = sequence, body, True
            self._claims.append(body.sent)

    def take(self) -> Chunk | None:
        """Return the next samples in order, passing over lost messages."""
        while self.taken in self._held or self._is_overdue():
            chunk = self._held.pop(self.taken, None)
            self.taken += 1
            if chunk is None:
                self._faults["messages_lost"] += 1
                self._given_up.append(self.taken - 1)
            elif chunk.start < self._position:
                self._faults[BadMessage.counter] += 1
            else:
                self._position = chunk.start + chunk.samples.shape[1]
                return chunk
        return None

    def _accept_samples(self, sequence: int, chunk: Chunk) -> None:
        if len(chunk.samples) not in self.antennas or sequence >= self.taken + WINDOW:
            raise BadMessage("samples that were not asked for")
        if sequence in self._given_up:
            self._faults["messages_late"] += 1
        elif sequence < self.taken or sequence in self._held:
            self._faults["messages_repeated"] += 1
        else:
            if sequence < max(self._held, default=0):
                self._faults["messages_reordered"] += 1
            self._held[sequence] = chunk

    def _is_overdue(self) -> bool:
        overtaken = max(self._held, default=0) >= self.taken + REORDER_DEPTH
        return overtaken or min(self._claims) > self.taken

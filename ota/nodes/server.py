"""A radio node's socket, with one seat for a tx node and one for an rx node."""

import time
from collections import Counter
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any, Generic

import zmq

from ota.nodes.conversation import Conversation, PeerError, Theirs
from ota.nodes.sockets import FAREWELL_S, HEARTBEAT_S, REFUSALS, ServerSocket
from ota.nodes.states import RadioState, RxState, State, TxState
from ota.nodes.wire import MAX_SAMPLE_BYTES, BadMessage, Chunk, OtherVersion, decode, encode
from ota.pipeline.feed import slot_bytes
from ota.plan.frame import Plan


class Seat(Conversation[Theirs], Generic[Theirs]):
    """The conversation with the node that took a seat."""

    def __init__(
        self,
        socket: ServerSocket,
        identity: bytes,
        theirs: Theirs,
        faults: Counter[str],
        antennas: Container[int],
    ) -> None:
        super().__init__(self._deliver, theirs, faults, antennas)
        self.identity = identity
        self.gone = False
        self._socket = socket

    @property
    def has_left(self) -> bool:
        return self.gone or self.theirs.ended

    def _deliver(self, frames: list[Any]) -> None:
        self.gone = self.gone or not self._socket.send([self.identity, *frames])


class RadioServer:
    """Admits nodes that run the same experiment, and drops and counts whatever else arrives."""

    def __init__(
        self, address: str, keys: Path | None, plan: Plan, state: RadioState, say: Callable[[str], None]
    ) -> None:
        self.state = state
        self.faults: Counter[str] = Counter()
        self.tx: Seat[TxState] | None = None
        self.rx: Seat[RxState] | None = None
        self._say = say
        self._antennas = plan.antennas
        self._max_sample_bytes = max(MAX_SAMPLE_BYTES, slot_bytes(plan))
        self._socket = ServerSocket(address, keys, self._max_sample_bytes)
        self.address = self._socket.address
        self._next_heartbeat = 0.0

    @property
    def heartbeat_is_due(self) -> bool:
        return time.monotonic() >= self._next_heartbeat

    def poll(self, wait: bool) -> None:
        for identity, *frames in self._socket.messages(wait):
            try:
                self._dispatch(identity.bytes, *decode(frames, self._max_sample_bytes))
            except BadMessage as error:
                self.faults[error.counter] += 1
                if isinstance(error, OtherVersion) and self._seat_of(identity.bytes) is None:
                    self._refuse(identity.bytes, "it speaks another wire format.")

    def heartbeat(self) -> None:
        """Repeat the state to both nodes, which also finds out whether they are still there."""
        self._next_heartbeat = time.monotonic() + HEARTBEAT_S
        for seat in self._seats():
            seat.tell(self.state)
        events = list(self._socket.events())
        # A frame over the transport's limit leaves no other trace than its closed connection.
        closed = events.count(zmq.EVENT_DISCONNECTED)
        if not any(seat.has_left for seat in self._seats()):
            refused = sum(bool(event & REFUSALS) for event in events)
            self.faults += Counter(connections_refused=refused, connections_dropped=closed - refused)

    def free_seats(self) -> None:
        """Before the run begins, a node may leave and another take its place."""
        self.tx = self._unless_left(self.tx, "tx")
        self.rx = self._unless_left(self.rx, "rx")

    def run_is_over(self) -> bool:
        """Return whether the rx node has all that it wanted. Raise if a node failed or vanished."""
        for name, seat in (("rx", self.rx), ("tx", self.tx)):
            if seat is None or not seat.has_left:
                continue
            self.poll(wait=False)
            if not seat.theirs.ended:
                raise PeerError(f"The {name} node vanished: it was killed, or the network failed.")
            if seat.theirs.error:
                raise PeerError(seat.theirs.error)
            return True
        return False

    def leave(self, error: str | None) -> None:
        """Say goodbye. The socket stays until the others have gone, lest the last word be lost."""
        self.state.ended, self.state.error = True, error
        deadline, next_farewell = time.monotonic() + FAREWELL_S, 0.0
        try:
            while time.monotonic() < deadline and not all(seat.gone for seat in self._seats()):
                if time.monotonic() >= next_farewell:
                    self.heartbeat()
                    next_farewell = time.monotonic() + HEARTBEAT_S / 5
                self.poll(wait=True)
        finally:
            self._socket.close()

    def _seats(self) -> list[Seat[Any]]:
        return [seat for seat in (self.tx, self.rx) if seat is not None]

    def _seat_of(self, identity: bytes) -> Seat[Any] | None:
        return next((seat for seat in self._seats() if seat.identity == identity), None)

    def _unless_left(self, seat: Seat[Theirs] | None, name: str) -> Seat[Theirs] | None:
        if seat is None or not seat.has_left:
            return seat
        seat.tell(self.state.model_copy(update={"ended": True}))
        self._say(f"The {name} node left; waiting for another.")
        return None

    def _dispatch(self, identity: bytes, sequence: int, body: Chunk | State) -> None:
        if (seat := self._seat_of(identity)) is not None:
            seat.accept(sequence, body)
        elif not isinstance(body, TxState | RxState):
            raise BadMessage("from a stranger")
        elif not body.ended:
            self._admit(identity, sequence, body)

    def _admit(self, identity: bytes, sequence: int, theirs: TxState | RxState) -> None:
        name = "tx" if isinstance(theirs, TxState) else "rx"
        if objection := self._objection(name, theirs):
            self.faults["nodes_refused"] += 1
            self._say(f"Refused a {name} node: {objection}")
            self._refuse(identity, objection)
            return
        seat: Seat[Any] = Seat(
            self._socket, identity, theirs, self.faults, (0, self._antennas) if name == "tx" else ()
        )
        seat.accept(sequence, theirs)
        setattr(self, name, seat)
        seat.tell(self.state)
        self._say(f"The {name} node has joined.")

    def _objection(self, name: str, theirs: State) -> str | None:
        if self.state.ended:
            return "its run is over."
        if getattr(self, name) is not None:
            return f"it has a {name} node already."
        if name == "tx" and self.state.role == "rx":
            return "it only receives. Connect the tx node to the radio node that has --role tx."
        # The rx node scores against the simulated channel, so it must know the same one.
        ignored = () if name == "rx" and self.state.simulated else ("channel",)
        differing = [
            section
            for section, digest in self.state.digests.items()
            if section not in ignored and theirs.digests.get(section) != digest
        ]
        if differing:
            return (
                f"the experiments differ in {', '.join(differing)}. Give every node the same file and --set."
            )
        return None

    def _refuse(self, identity: bytes, why: str) -> None:
        self._socket.send([identity, *encode(0, RadioState(refused=True, ended=True, error=why))])

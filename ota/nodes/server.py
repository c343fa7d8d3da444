"""A radio node's socket, which serves one tx node and one rx node."""

import time
from collections import Counter
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any, Generic

import zmq

from ota.errors import InputError, RunError
from ota.nodes.session import PeerError, RemoteState, Session
from ota.nodes.sockets import DISCONNECT_TIMEOUT_S, HANDSHAKE_FAILURES, HEARTBEAT_S, ServerSocket
from ota.nodes.states import RadioState, RxState, State, TxState, digests
from ota.nodes.wire import MAX_SAMPLE_BYTES, BadMessage, Chunk, OtherVersion, decode, encode
from ota.pipeline.feed import slot_bytes
from ota.plan.frame import Plan

_FINAL_HEARTBEAT_S = HEARTBEAT_S / 5


class Peer(Session[RemoteState], Generic[RemoteState]):
    """The session with a connected tx or rx node."""

    def __init__(
        self,
        socket: ServerSocket,
        identity: bytes,
        remote: RemoteState,
        faults: Counter[str],
        antennas: Container[int],
    ) -> None:
        super().__init__(self._deliver, remote, faults, antennas)
        self.identity = identity
        self.gone = False
        self._socket = socket

    @property
    def has_left(self) -> bool:
        return self.gone or self.remote.ended

    def _deliver(self, frames: list[Any]) -> None:
        self.gone = self.gone or not self._socket.send([self.identity, *frames])


class RadioServer:
    """Admits nodes that run the same experiment, and drops and counts whatever else arrives."""

    def __init__(
        self,
        address: str,
        keys: Path | None,
        plan: Plan,
        state: RadioState,
        say: Callable[[str], None],
        adopt: Callable[[str], Plan] | None = None,
    ) -> None:
        """With `adopt`, the first node to join brings the experiment. It raises InputError to refuse one."""
        self._adopt = adopt
        self.state = state
        self.faults: Counter[str] = Counter()
        self.tx: Peer[TxState] | None = None
        self.rx: Peer[RxState] | None = None
        self._say = say
        self._expect(plan)
        self._socket = ServerSocket(address, keys, self._max_sample_bytes)
        self.address = self._socket.address
        self._next_heartbeat = 0.0

    @property
    def stays(self) -> bool:
        return self._adopt is not None

    @property
    def has_peers(self) -> bool:
        return bool(self._peers())

    @property
    def heartbeat_is_due(self) -> bool:
        return time.monotonic() >= self._next_heartbeat

    def poll(self, wait: bool) -> None:
        for identity, *frames in self._socket.messages(wait):
            try:
                self._dispatch(identity.bytes, *decode(frames, self._max_sample_bytes))
            except BadMessage as error:
                self.faults[error.counter] += 1
                if isinstance(error, OtherVersion) and self._peer_of(identity.bytes) is None:
                    self._refuse(identity.bytes, "it speaks another wire format.")

    def heartbeat(self) -> None:
        """Repeat the state to both nodes, which also finds out whether they are still there."""
        self._next_heartbeat = time.monotonic() + HEARTBEAT_S
        for peer in self._peers():
            peer.send_state(self.state)
        events = list(self._socket.events())
        # A frame over the transport's limit leaves no other trace than its closed connection.
        closed = events.count(zmq.EVENT_DISCONNECTED)
        if not any(peer.has_left for peer in self._peers()):
            refused = sum(bool(event & HANDSHAKE_FAILURES) for event in events)
            self.faults += Counter(connections_refused=refused, connections_dropped=closed - refused)

    def drop_departed_peers(self) -> None:
        """Before the run begins, a node may leave and another take its place."""
        self.tx = self._unless_left(self.tx, "tx")
        self.rx = self._unless_left(self.rx, "rx")

    def run_is_over(self) -> bool:
        """Return whether the rx node has all that it wanted. Raise if a node failed or vanished."""
        for name, peer in (("rx", self.rx), ("tx", self.tx)):
            if peer is None or not peer.has_left:
                continue
            self.poll(wait=False)
            if not peer.remote.ended:
                raise PeerError(f"The {name} node vanished: it was killed, or the network failed.")
            if peer.remote.error:
                raise PeerError(peer.remote.error)
            return True
        return False

    def disconnect(self, error: str | None) -> None:
        """Send the final state until every peer has disconnected, so that it cannot be lost."""
        self.state.ended, self.state.error = True, error
        deadline, next_heartbeat = time.monotonic() + DISCONNECT_TIMEOUT_S, 0.0
        try:
            while time.monotonic() < deadline and not all(peer.gone for peer in self._peers()):
                if time.monotonic() >= next_heartbeat:
                    self.heartbeat()
                    next_heartbeat = time.monotonic() + _FINAL_HEARTBEAT_S
                self.poll(wait=True)
        finally:
            self._socket.close()

    def _expect(self, plan: Plan) -> None:
        self.state.digests = digests(plan.experiment)
        self._antennas = plan.antennas
        self._max_sample_bytes = max(MAX_SAMPLE_BYTES, slot_bytes(plan))

    def _peers(self) -> list[Peer[Any]]:
        return [peer for peer in (self.tx, self.rx) if peer is not None]

    def _peer_of(self, identity: bytes) -> Peer[Any] | None:
        return next((peer for peer in self._peers() if peer.identity == identity), None)

    def _unless_left(self, peer: Peer[RemoteState] | None, name: str) -> Peer[RemoteState] | None:
        if peer is None or not peer.has_left:
            return peer
        peer.send_state(self.state.model_copy(update={"ended": True}))
        self._say(f"The {name} node left; waiting for another.")
        return None

    def _dispatch(self, identity: bytes, sequence: int, body: Chunk | State) -> None:
        if (peer := self._peer_of(identity)) is not None:
            peer.accept(sequence, body)
        elif not isinstance(body, TxState | RxState):
            raise BadMessage("from an unknown peer")
        elif not body.ended and not (self.stays and self.state.ended):
            # Between two runs it is not answered, and so asks again.
            self._admit(identity, sequence, body)

    def _admit(self, identity: bytes, sequence: int, remote: TxState | RxState) -> None:
        name = "tx" if isinstance(remote, TxState) else "rx"
        try:
            refusal = self._refusal(name, remote)
        except RunError as error:
            # The radio was lost between two runs. The pause lets the answer leave before the socket closes.
            self._refuse(identity, str(error))
            time.sleep(HEARTBEAT_S)
            raise
        if refusal:
            self.faults["nodes_refused"] += 1
            self._say(f"Refused a {name} node: {refusal}")
            self._refuse(identity, refusal)
            return
        peer: Peer[Any] = Peer(
            self._socket, identity, remote, self.faults, (0, self._antennas) if name == "tx" else ()
        )
        peer.accept(sequence, remote)
        setattr(self, name, peer)
        peer.send_state(self.state)
        self._say(f"The {name} node has joined.")

    def _refusal(self, name: str, remote: State) -> str | None:
        if self.state.ended:
            return "its run is over."
        if getattr(self, name) is not None:
            return f"it has a {name} node already."
        if name == "tx" and self.state.role == "rx":
            return "it only receives. Connect the tx node to the radio node that has --role tx."
        if self._adopt and not self.has_peers:
            try:
                self._expect(self._adopt(remote.experiment))
            except InputError as error:
                return str(error)
        # The rx node scores against the simulated channel, so it must know the same one.
        ignored = () if name == "rx" and self.state.simulated else ("channel",)
        differing = [
            section
            for section, digest in self.state.digests.items()
            if section not in ignored and remote.digests.get(section) != digest
        ]
        if differing:
            return (
                f"the experiments differ in {', '.join(differing)}. Give every node the same file and --set."
            )
        return None

    def _refuse(self, identity: bytes, why: str) -> None:
        self._socket.send([identity, *encode(0, RadioState(refused=True, ended=True, error=why))])

"""A tx or rx node's connection to a radio node."""

import time
from collections import Counter
from pathlib import Path

import zmq

from ota.errors import InputError
from ota.experiment.loader import dump_experiment
from ota.experiment.schema import Experiment
from ota.nodes.session import PeerError, Session
from ota.nodes.sockets import DISCONNECT_TIMEOUT_S, HANDSHAKE_FAILURES, HEARTBEAT_S, ClientSocket
from ota.nodes.states import RadioState, State
from ota.nodes.wire import MAX_SAMPLE_BYTES, BadMessage, OtherVersion, decode

MAX_FAILED_HANDSHAKES = 20
"""A wrong radio key shows only as a closed connection, as does a radio node that is just leaving."""


class RadioClient:
    """Connects in the background, so the radio node may start later."""

    def __init__(self, address: str, keys: Path | None, state: State, experiment: Experiment) -> None:
        self.state = state
        self._introduction = {"experiment": dump_experiment(experiment)}
        self.faults: Counter[str] = Counter()
        self._socket = ClientSocket(address, keys, MAX_SAMPLE_BYTES)
        self.address = self._socket.address
        self.session = Session(self._socket.send, RadioState(), self.faults)
        self._connected = False
        self._gone = False
        self._failed_handshakes = 0
        self._next_heartbeat = 0.0

    @property
    def radio(self) -> RadioState:
        return self.session.remote

    def send_state(self) -> None:
        self.session.send_state(
            self.state if self.session.established else self.state.model_copy(update=self._introduction)
        )

    def poll(self, wait: bool) -> None:
        """Read what has come, and repeat this node's state when that is due."""
        if time.monotonic() >= self._next_heartbeat:
            self._follow_connection()
            if self._connected:
                self.send_state()
                self._next_heartbeat = time.monotonic() + HEARTBEAT_S
        self._read(wait)

    def raise_if_over(self) -> None:
        if self.radio.refused:
            raise InputError(f"The radio node at {self.address} refused this node: {self.radio.error}")
        if self.radio.ended:
            raise PeerError(self.radio.error or "The radio node ended before the run was complete.")
        if self._gone:
            raise PeerError(
                f"The radio node at {self.address} vanished: it was killed, or the network failed."
            )

    def disconnect(self, error: str | None) -> None:
        """Send the final state, and wait for the radio node's, which it sends once it is muted."""
        self.state.ended, self.state.error = True, error
        deadline, self._next_heartbeat = time.monotonic() + DISCONNECT_TIMEOUT_S, 0.0
        try:
            while self.session.established and not self._gone and time.monotonic() < deadline:
                self.poll(wait=True)
                if self.radio.ended:
                    break
        finally:
            self._socket.close()

    def _read(self, wait: bool) -> int:
        count = 0
        for frames in self._socket.messages(wait):
            count += 1
            try:
                self.session.accept(*decode(frames))
            except BadMessage as error:
                if isinstance(error, OtherVersion) and not self.session.established:
                    raise InputError(
                        f"The radio node at {self.address} speaks {error}. Install the same ota on each host."
                    ) from error
                self.faults[error.counter] += 1
            self.session.antennas = {self.radio.rx_antennas} - {0}
        return count

    def _follow_connection(self) -> None:
        for event in self._socket.events():
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._connected = not self._gone
            elif event == zmq.EVENT_DISCONNECTED:
                while self._read(wait=False):
                    pass
                self._connected, self._gone = False, self.session.established
            elif event & HANDSHAKE_FAILURES and not self.session.established:
                self._failed_handshakes += 1
                if (
                    event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
                    or self._failed_handshakes > MAX_FAILED_HANDSHAKES
                ):
                    raise InputError(
                        f"The radio node at {self.address} refused the connection: the keys do not match, "
                        "or that is no radio node.\n"
                        "Give every node --keys with a copy of the same folder from `ota keys`."
                    )

"""The ZeroMQ sockets of the nodes. A radio node listens, and tx and rx nodes connect to it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from ota.errors import InputError
from ota.nodes.keys import read_key_pair, read_public_key
from ota.radio.zmq.address import parse_address, stays_on_this_host

HEARTBEAT_S = 0.25
"""How often a node repeats its state."""
IDLE_MS = 20
DISCONNECT_TIMEOUT_S = 8.0
"""How long a node that is leaving waits for its peers to answer."""
PING_TIMEOUT_MS = 10_000
"""ZeroMQ's own thread answers these pings, so a busy node is never taken for a lost one."""
TRANSPORT_LIMIT_BYTES = 64 << 20
"""A frame larger than this, or than twice the wire's limit, closes its connection before it is read."""
HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_RECONNECT_MS = 50
_IPC_BUFFER_BYTES = 4 << 20
_DOMAIN = "ota"
_NOW = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)


def _keep_freed_memory() -> None:
    """Once glibc has seen so large a block freed, it stops giving each message's pages back to the system."""
    bytes(16 << 20)


class NodeSocket:
    """A socket that never blocks, with its own context and its connection events."""

    def __init__(self, kind: int, address: str, max_sample_bytes: int) -> None:
        _keep_freed_memory()
        self.address = address
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.linger = 0
        self._socket.reconnect_ivl = _RECONNECT_MS
        self._socket.ipv6 = "[" in address
        self._socket.maxmsgsize = max(TRANSPORT_LIMIT_BYTES, 2 * max_sample_bytes)
        if address.startswith("ipc://"):
            self._socket.sndbuf = self._socket.rcvbuf = _IPC_BUFFER_BYTES
        elif not stays_on_this_host(address):
            self._socket.heartbeat_ivl = PING_TIMEOUT_MS // 10
            self._socket.heartbeat_timeout = PING_TIMEOUT_MS
        self._monitor = self._socket.get_monitor_socket(
            HANDSHAKE_FAILURES | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        )
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)

    def send(self, frames: list[Any]) -> bool:
        """Return False if the peer is gone. With a full queue the message is lost, and counted there."""
        try:
            for frame in frames[:-1]:
                self._socket.send(frame, _MORE)
            self._socket.send(frames[-1], _NOW, copy=isinstance(frames[-1], bytes))
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return error.errno == zmq.EAGAIN
        return True

    def messages(self, wait: bool, at_most: int = 256) -> Iterator[list[zmq.Frame]]:
        """Yield what has come. The bound keeps a flood from starving the caller's other work."""
        for count in range(at_most):
            if not self._poller.poll(IDLE_MS if wait and count == 0 else 0):
                return
            frames = [self._socket.recv(copy=False)]
            while frames[-1].more:
                frames.append(self._socket.recv(copy=False))
            yield frames

    def events(self) -> Iterator[int]:
        while self._monitor.poll(0):
            yield int(recv_monitor_message(self._monitor)["event"])

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(0)
        self._context.term()


class ClientSocket(NodeSocket):
    def __init__(self, address: str, keys: Path | None, max_sample_bytes: int) -> None:
        address = parse_address(address, "--connect")
        if keys is None and address.startswith("tcp://*"):
            raise InputError(
                f"--connect: {address} names no host. Give the radio node's host name or number."
            )
        pairs = keys and (*read_key_pair(keys, "client"), read_public_key(keys, "radio"))
        super().__init__(zmq.DEALER, address, max_sample_bytes)
        # A full queue would stop the pings, and the radio node's flow control bounds it already.
        self._socket.rcvhwm = 0
        if pairs:
            self._socket.curve_publickey, self._socket.curve_secretkey, self._socket.curve_serverkey = pairs
        try:
            self._socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"--connect: cannot connect to {address}: {zmq.strerror(error.errno or 0)}."
            ) from error


class ServerSocket(NodeSocket):
    def __init__(self, address: str, keys: Path | None, max_sample_bytes: int) -> None:
        address = parse_address(address, "--listen")
        if keys is None and not stays_on_this_host(address):
            raise InputError(
                f"--listen: other hosts can reach {address}, and whoever reaches a radio node can key its "
                "transmitter.\nMake keys with `ota keys DIR`, and give --keys DIR to every node."
            )
        pairs = keys and (*read_key_pair(keys, "radio"), read_public_key(keys, "client"))
        super().__init__(zmq.ROUTER, address, max_sample_bytes)
        self._socket.router_mandatory = True
        self._authenticator = None
        if pairs:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(_DOMAIN, _OneKey(pairs[2]))
            self._socket.curve_publickey, self._socket.curve_secretkey = pairs[:2]
            self._socket.curve_server = True
            self._socket.zap_domain = _DOMAIN.encode()
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"--listen: cannot listen on {address}: {zmq.strerror(error.errno or 0)}.\n"
                "Choose a free port on one of this host's addresses, or tcp://127.0.0.1:* for any."
            ) from error
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        super().close()


class _OneKey:
    """Admits the holder of one public key. CURVE alone would admit anyone who knows the radio's."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def callback(self, domain: str, key: bytes) -> bool:
        return key == self._key

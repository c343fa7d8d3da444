"""The rx node. It runs the link on a radio node's samples, and writes the run folder."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ota.errors import InputError, RunError
from ota.nodes.client import RadioClient
from ota.nodes.session import PeerError
from ota.nodes.states import RadioState, RxState, TxRequest, digests
from ota.nodes.stop import Stop
from ota.nodes.wire import MAX_STATE_BYTES
from ota.pipeline.blocks import users_blocks
from ota.pipeline.failure import describe_failure
from ota.pipeline.feed import Acknowledgement, acknowledge, slots_per_batch, slots_to_send, uses_feedback
from ota.pipeline.link import PATIENCE_S, Link, warm_up
from ota.pipeline.loop import ONE_DEVICE
from ota.pipeline.progress import Progress
from ota.pipeline.store import StoredLink
from ota.plan.frame import Plan
from ota.plan.schedule import GrantChange
from ota.radio.base import Block, RadioStatus
from ota.rx.result import SlotResult


def receive(
    plan: Plan,
    addresses: Sequence[str],
    keys: Path | None,
    folder: Path,
    record: bool,
    wait_s: float,
    stop: Stop,
    progress: Progress,
    say: Callable[[str], None],
) -> None:
    """Receive one run into `folder`. `wait_s` is for a transmitter that none of the radio nodes controls."""
    users_blocks(plan.experiment)
    source = RemoteSource(plan)
    try:
        for address in addresses:
            say(f"Waiting for the radio node at {source.connect(address, keys)}.")
        with stop.interruptible():
            source.handshake(stop)
            link = Link(
                plan, source, plan.experiment.slots, PATIENCE_S if source.hears_transmitter else wait_s
            )
            stored = StoredLink(link, folder, source.radio.name, source.radio.profile, record)
        say(f"Receiving through {source.radio.name}.")
        stored.run(stop, progress)
    except BaseException as error:
        source.conclude(None, describe_failure(error))
        raise


class RemoteSource:
    """The radio node that receives and, with two devices, the one that transmits."""

    def __init__(self, plan: Plan) -> None:
        self.simulated = False
        self.rx_antennas = 0
        self.ended = False
        self._plan = plan
        self._state = RxState(digests=digests(plan.experiment))
        self._clients: list[RadioClient] = []
        self._acknowledgements: dict[int, Acknowledgement] = {}
        self.slots_sent = 0
        self._capture = 0
        self._concluded = False

    @property
    def radio(self) -> RadioState:
        return self._clients[0].radio

    @property
    def hears_transmitter(self) -> bool:
        return any(client.radio.role != "rx" for client in self._clients)

    def connect(self, address: str, keys: Path | None) -> str:
        self._clients.append(RadioClient(address, keys, self._state, self._plan.experiment))
        return self._clients[-1].address

    def handshake(self, stop: Stop) -> None:
        """Wait until every radio node has answered, and put the receiving one first."""
        while not all(client.session.established for client in self._clients):
            stop.check()
            for client in self._clients:
                client.poll(wait=True)
                client.raise_if_over()
        self._clients.sort(key=lambda client: client.radio.role == "tx")
        roles = [client.radio.role for client in self._clients]
        if roles not in (["both"], ["rx"], ["rx", "tx"]):
            raise InputError(
                f"--connect: these radio nodes have --role {' and '.join(roles)}.\n"
                "Name one that receives and, if it has --role rx, optionally the one with --role tx."
            )
        self.simulated, self.rx_antennas = self.radio.simulated, self.radio.rx_antennas
        if self._plan.experiment.is_adaptive and roles != ["both"]:
            raise InputError(ONE_DEVICE)
        if not self.simulated:
            warm_up(self._plan, self.rx_antennas)

    def receive(self) -> Block | None:
        client, session = self._clients[0], self._clients[0].session
        for transmitting in self._clients[1:]:
            transmitting.poll(wait=False)
        if self._state.order is None and all(other.radio.holds_frame for other in self._clients[1:]):
            self._state.order = self._order()
            client.send_state()
        client.poll(wait=False)
        chunk = session.take()
        if chunk is None:
            self.ended = session.exhausted
            if not self.ended:
                for each in self._clients:
                    each.raise_if_over()
                client.poll(wait=True)
            return None
        new_capture, self._capture, self.slots_sent = (
            chunk.capture != self._capture,
            chunk.capture,
            chunk.slots_sent,
        )
        time_s = self.radio.capture_times_s.get(chunk.capture) if new_capture else None
        return Block(chunk.samples, chunk.start, new_capture, time_s)

    def grant(self, change: GrantChange) -> None:
        coming = (each for each in self._state.grants if (each.slot or 0) >= self.slots_sent)
        self._state.grants = [*coming, change]
        if sum(len(beams) for each in self._state.grants for beams in each.beams) > MAX_STATE_BYTES * 3 // 4:
            raise RunError(
                "The beams on their way to the transmitter do not fit in a message between the nodes.\n"
                "Use --one-process, a larger prg_size, or a shorter adaptation.delay_slots."
            )

    def report(self, results: Sequence[SlotResult]) -> None:
        if results and self.simulated and self._plan.experiment.receiver.harq_transmissions > 1:
            for result in results:
                self._acknowledgements[result.slot] = acknowledge(self._plan, result, self.slots_sent)
            self._state.acknowledgements = list(self._acknowledgements.values())
        self._clients[0].send_state()

    def status(self) -> RadioStatus:
        """Merge what the radio nodes say with what this node's sockets have dropped."""
        statuses = [client.radio.status for client in self._clients]
        counters: Counter[str] = Counter()
        for client in self._clients:
            counters.update(client.radio.status.counters)
            counters.update(client.faults)
        return replace(
            statuses[0],
            labels=list(dict.fromkeys(label for status in statuses for label in status.labels)),
            warnings=list(dict.fromkeys(warning for status in statuses for warning in status.warnings)),
            settings={key: value for status in reversed(statuses) for key, value in status.settings.items()},
            counters=dict(counters),
        )

    def conclude(self, cfo_hz: float | None, error: str | None) -> RadioStatus:
        if not self._concluded:
            self._concluded, self._state.cfo_hz = True, cfo_hz
            for client in reversed(self._clients):
                client.disconnect(error)
            # A radio node can fail while its last samples are still being worked on, or as it mutes.
            if error is None and (
                failed := next((c.radio.error for c in self._clients if c.radio.error), None)
            ):
                raise PeerError(failed)
        return self.status() if self._clients else RadioStatus()

    def _order(self) -> TxRequest:
        return TxRequest(
            slots=slots_to_send(self._plan, self._plan.experiment.slots),
            slots_per_message=slots_per_batch(self._plan, self.simulated),
            feedback=uses_feedback(self._plan, self.simulated),
        )

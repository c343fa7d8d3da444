"""The tx node. It builds the slots that the radio node asks for."""

from collections.abc import Callable
from pathlib import Path

from ota.nodes.client import RadioClient
from ota.nodes.states import TxRequest, TxState, digests
from ota.nodes.stop import Stop
from ota.nodes.wire import Chunk
from ota.pipeline.failure import describe_failure
from ota.pipeline.feed import SlotFeed
from ota.plan.frame import Plan
from ota.tx.transmitter import Transmitter


def transmit(plan: Plan, address: str, keys: Path | None, stop: Stop, say: Callable[[str], None]) -> int:
    """Serve one run, and return the number of slots built. The radio is muted as soon as this node leaves."""
    state = TxState(digests=digests(plan.experiment))
    client = RadioClient(address, keys, state, plan.experiment)
    failure = None
    try:
        with stop.interruptible():
            # The kernels load or compile while the other nodes start, and not after them.
            Transmitter(plan).samples(0)
            say(f"Waiting for the radio node at {client.address} to begin.")
            while client.radio.order is None:
                stop.check()
                client.poll(wait=True)
                client.raise_if_over()
            say(f"Transmitting through {client.radio.name}.")
            _send(plan, client, state, client.radio.order, stop)
    except BaseException as error:
        failure = error
        raise
    finally:
        client.disconnect(describe_failure(failure))
    return state.slots_sent


def _send(plan: Plan, client: RadioClient, state: TxState, order: TxRequest, stop: Stop) -> None:
    feed = SlotFeed(plan, order.slots, order.slots_per_message, order.feedback)
    while not client.radio.ended or client.radio.error:
        stop.check()
        client.raise_if_over()
        feedback = client.radio.feedback
        feed.hear(feedback.acknowledgements)
        feed.grant(feedback.grants)
        may_go_on = not feed.awaits_feedback or feedback.complete_through >= feed.sent
        ready = not feed.finished and client.session.window_open and may_go_on
        if ready:
            start, samples = plan.ofdm.slot_start(feed.sent), feed.take()
            client.session.send_samples(
                Chunk(samples[:0] if client.radio.holds_frame else samples, start, feed.sent)
            )
            state.slots_sent, state.exhausted = feed.sent, feed.finished
            if feed.finished:
                client.send_state()
        client.poll(wait=not ready)

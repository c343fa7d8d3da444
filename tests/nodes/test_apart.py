"""The nodes started one by one, as on two hosts."""

import itertools
import stat

import pytest
import zmq

from ota.errors import InputError, RunError
from ota.nodes import sockets, wire
from ota.nodes.keys import make_keys
from ota.nodes.session import WINDOW
from ota.nodes.states import TxState
from ota.pipeline.feed import slots_per_batch
from ota.pipeline.link import run_link
from ota.radio.loopback import Loopback
from tests.support.nodes import faulty_wire, free_address, slot_lines, small_plan, until

HARQ = {"receiver.harq_transmissions": 4, "channel.snr_db": 9, "channel.model": "AWGN", "ue.0.mcs": 20}


def plain_objects(plan):
    results = [result for result, _ in run_link(plan, Loopback(plan), plan.experiment.slots)]
    return [
        (result.start_sample, pytest.approx(result.evm_percent), [block.crc_ok for block in result.blocks])
        for result in results
    ]


def measured(run):
    return [
        (slot["start_sample"], slot["evm_percent"], [block["crc_ok"] for block in slot["blocks"]])
        for slot in run.slots
    ]


@pytest.mark.parametrize("order", list(itertools.permutations(["tx", "radio", "rx"])), ids="-".join)
def test_they_start_in_any_order(threads, order):
    plan, address, nodes = small_plan(slots=10), free_address(), {}
    for name in order:
        nodes[name] = getattr(threads, name)(plan, address)
        nodes[name].hear("Listening" if name == "radio" else "Waiting")
    assert measured(nodes["rx"].result()) == plain_objects(plan)
    assert nodes["tx"].result() == 10
    assert not any(nodes["radio"].result().counters.values())


def test_once_the_radio_node_holds_a_frame_only_headers_travel(threads):
    plan, chunks = small_plan(303), []
    radio = threads.radio(plan)
    with faulty_wire(radio.address, watch=chunks.append) as watched:
        threads.tx(plan, watched)
        run = threads.rx(plan, radio.address).result()
    assert measured(run) == plain_objects(plan)
    whole = sum(chunk.samples.shape[1] for chunk in chunks if not chunk.is_repeat)
    in_flight = (WINDOW + 2) * plan.ofdm.slot_start(slots_per_batch(plan, True))
    assert 0 <= whole - plan.ofdm.frame_samples <= in_flight and chunks[-1].is_repeat


def test_a_device_is_never_given_part_of_a_frame(threads):
    plan, cables = small_plan(), [free_address(), free_address()]
    radio = threads.radio(plan, profile="gnuradio", role="tx", overrides={"radio.zmq.tx_addresses": cables})
    with faulty_wire(radio.address, drop={7}) as faulty:
        for node in (threads.tx(plan, faulty), radio):
            with pytest.raises(RunError, match="nothing was sent"):
                node.result()


def test_harq_feedback_crosses_the_nodes(threads):
    plan = small_plan(70, HARQ)
    address = threads.radio(plan).address
    threads.tx(plan, address)
    run = threads.rx(plan, address).result()
    assert measured(run) == plain_objects(plan)
    assert run.summary["first_bler"] > 0.9 and run.summary["residual_bler"] == 0


@pytest.mark.parametrize("hop", ["tx", "rx"])
def test_dropped_repeated_and_reordered_messages_are_counted_exactly(threads, hop):
    plan = small_plan(80, {"channel.delay_ns": 0})
    batch = slots_per_batch(plan, simulated=True)
    radio = threads.radio(plan)
    dropped = {3, 9}
    with faulty_wire(radio.address, drop=dropped, repeat={1, 5, 12}, delay={6}) as faulty:
        threads.tx(plan, faulty if hop == "tx" else radio.address)
        run = threads.rx(plan, faulty if hop == "rx" else radio.address).result()
    counters = run.summary["radio_counters"]
    assert [counters[f"messages_{kind}"] for kind in ("lost", "repeated", "reordered")] == [2, 3, 1]
    found = [round(slot["start_sample"] / plan.ofdm.slot_lengths[0]) for slot in run.slots]
    assert found == sorted(set(found))
    assert [slot["slot"] for slot in run.slots] == [count % 20 for count in found]
    assert run.summary["slots_lost"] == 80 - len(found)
    if hop == "tx":
        assert found == [count for count in range(80) if count // batch not in dropped]
    else:
        assert 0 < run.summary["slots_lost"] <= len(dropped) * (batch + 1)
    assert run.summary["bler"] == 0


def test_the_loss_of_the_first_and_last_messages_is_counted(threads):
    plan = small_plan(40)
    batch = slots_per_batch(plan, simulated=True)
    radio = threads.radio(plan)
    with faulty_wire(radio.address, drop={0, 40 // batch - 1}) as faulty:
        threads.tx(plan, faulty)
        summary = threads.rx(plan, radio.address).result().summary
    assert (summary["slots_lost"], summary["radio_counters"]["messages_lost"]) == (2 * batch, 2)


def test_harq_stays_in_step_when_slots_are_lost(threads):
    plan = small_plan(100, HARQ)
    radio = threads.radio(plan)
    with faulty_wire(radio.address, drop={5, 27, 28}) as faulty:
        threads.tx(plan, faulty)
        summary = threads.rx(plan, radio.address).result().summary
    assert (summary["slots_lost"], summary["residual_bler"]) == (3, 0)


def test_bad_messages_are_dropped_and_counted(threads, monkeypatch):
    monkeypatch.setattr(sockets, "TRANSPORT_LIMIT_BYTES", 0)
    plan = small_plan(10)
    radio = threads.radio(plan)
    header, payload = wire.encode(0, TxState())
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger = 0
        stranger.connect(radio.address)
        closed = stranger.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        for frames in ([b""], [header], [header, b"{"], [header, bytes(wire.MAX_SAMPLE_BYTES + 1)]):
            stranger.send_multipart(frames)
        stranger.send_multipart([b"OTAW\x09\x00", payload])
        assert wire.decode(stranger.recv_multipart())[1].refused
        stranger.send(bytes(2 * wire.MAX_SAMPLE_BYTES + 1))
        closed.recv_multipart()
        closed.close()
        threads.tx(plan, radio.address)
        summary = threads.rx(plan, radio.address).result().summary
    assert (summary["slots_received"], summary["slots_lost"]) == (10, 0)
    assert summary["radio_counters"] == {
        "messages_malformed": 3,
        "messages_oversized": 1,
        "messages_of_another_version": 1,
        "connections_dropped": 1,
    }


def test_only_the_holders_of_the_keys_get_in(threads, tmp_path):
    ours, theirs, half = (tmp_path / name for name in ("ours", "theirs", "half"))
    for folder in (ours, theirs, half):
        make_keys(folder)
    (half / "radio.key").write_bytes((ours / "radio.key").read_bytes())
    plan = small_plan(10)
    radio = threads.radio(plan, keys=ours)
    for stranger in [threads.tx(plan, radio.address, keys) for keys in (None, theirs, half)]:
        with pytest.raises(InputError, match="keys do not match"):
            stranger.result()
    assert not any("joined" in line for line in radio.said)
    threads.tx(plan, radio.address, ours)
    summary = threads.rx(plan, radio.address, keys=ours).result().summary
    assert summary["slots_received"] == 10
    assert summary["radio_counters"]["connections_refused"] >= 3


@pytest.mark.parametrize("address", ["tcp://*:5555", "0.0.0.0:5555", "tcp://[::]:5555", "tcp://eth0:5555"])
def test_listening_beyond_this_host_needs_keys(cli, monkeypatch, address):
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("it listened"))
    outcome = cli("radio", "--listen", address)
    assert outcome.status == 2 and "ota keys" in outcome.err


def test_a_socket_never_replaces_a_file(cli, small):
    outcome = cli("radio", small, "--listen", f"ipc://{small}")
    assert outcome.status == 2 and "not a socket" in outcome.err and small.is_file()


def test_one_command_makes_private_keys_and_never_replaces_them(cli, tmp_path):
    assert cli("keys", "lab").status == 0
    secret = tmp_path / "lab" / "client.key_secret"
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    before = secret.read_bytes()
    assert cli("keys", "lab").status == 2 and secret.read_bytes() == before
    for damage in (b"", b"public-key = ", b"\xff\xfe", before.replace(b'secret-key = "', b'secret-key = "0')):
        secret.write_bytes(damage)
        outcome = cli("tx", "--keys", "lab", "--connect", f"ipc://{tmp_path}/none")
        assert outcome.status == 2 and "client.key_secret" in outcome.err


def test_a_node_with_another_experiment_is_refused_and_the_right_one_may_follow(threads):
    plan = small_plan(10)
    radio = threads.radio(plan)
    with pytest.raises(InputError, match="differ in seed"):
        threads.tx(small_plan(10, {"seed": 2}), radio.address).result()
    with pytest.raises(InputError, match="differ in channel"):
        threads.rx(small_plan(10, {"channel.snr_db": 3}), radio.address).result()
    threads.tx(small_plan(99, {"channel.snr_db": 3}), radio.address)
    radio.hear("tx node has joined")
    with pytest.raises(InputError, match="a tx node already"):
        threads.tx(plan, radio.address).result()
    assert threads.rx(plan, radio.address).result().summary["slots_received"] == 10


@pytest.mark.parametrize("stopped", ["tx", "radio", "rx"])
def test_stopping_one_node_ends_the_others(threads, stopped):
    plan = small_plan(10**6)
    nodes = {"radio": threads.radio(plan)}
    nodes |= {"tx": threads.tx(plan, nodes["radio"].address), "rx": threads.rx(plan, nodes["radio"].address)}
    until((nodes["rx"].folder / "slots.jsonl").read_text)
    nodes[stopped].stop.request("Enough.")
    for name, node in nodes.items():
        with pytest.raises(KeyboardInterrupt if name == stopped else RunError, match="Enough"):
            node.result()
    assert slot_lines(nodes["rx"].folder) and "Enough" in (nodes["rx"].folder / "summary.json").read_text()


def test_two_radio_nodes_carry_a_run_and_its_end_stops_the_transmitter(threads):
    plan = small_plan(30, {"receiver.harq_transmissions": 2})
    cables = [free_address(), free_address()]
    keys = {"radio.zmq.tx_addresses": cables, "radio.zmq.rx_addresses": cables}
    sending, receiving = (
        threads.radio(plan, profile="gnuradio", role=role, overrides=keys) for role in ("tx", "rx")
    )
    with pytest.raises(InputError, match="only receives"):
        threads.tx(plan, receiving.address).result()
    rx = threads.rx(plan, sending.address, receiving.address)
    tx = threads.tx(plan, sending.address)
    run = rx.result()
    assert (run.summary["slots_received"], run.summary["bler"], run.summary["nmse_db"]) == (30, 0, None)
    assert [slot["blocks"][0]["transmission"] for slot in run.slots] == [
        slot["slot"] % 2 for slot in run.slots
    ]
    assert tx.result() == 20
    assert "tx_scale" in sending.result().settings and "tx_scale" not in receiving.result().settings

"""Raw mode against peers that follow the recorded formats of GNU Radio and srsRAN."""

import struct
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError, RunError
from ota.radio.profile import Profile, load_profile
from ota.radio.zmq.radio import RawZmq
from ota.radio.zmq.tags import split_tag_header
from tests.support.nodes import PATIENCE_S, free_address, small_plan, until

RAMP = (np.arange(3000) * (1 - 2j)).astype(np.complex64)


@pytest.fixture(scope="module")
def plan():
    return small_plan(overrides={"ue.0.ports": [0]})


@pytest.fixture
def bench(plan):
    """Open a raw radio, and peer sockets for it."""
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        context.rcvtimeo = PATIENCE_S * 1000

        def connect(role, kind, count=1, **settings):
            peers, addresses = (
                [context.socket(kind) for _ in range(count)],
                [free_address() for _ in range(count)],
            )
            for peer, address in zip(peers, addresses, strict=True):
                (peer.connect if role == "tx" else peer.bind)(address)
            radio = RawZmq(
                Profile(driver="zmq", zmq={f"{role}_addresses": addresses, **settings}), plan, role
            )
            return stack.enter_context(closing(radio)), *peers

        yield connect


def tagged(offset, samples, tags=()):
    return struct.pack("<HBQQ", 0x5FF0, 1, offset, len(tags)) + b"".join(tags) + samples.tobytes()


def gather(radio, count):
    blocks = []
    while sum(block.samples.shape[1] for block in blocks) < count:
        blocks.append(until(radio.receive))
    indices = np.concatenate([block.start + np.arange(block.samples.shape[1]) for block in blocks])
    return indices, np.concatenate([block.samples for block in blocks], axis=1)


def test_push_repeats_the_frame_as_bare_samples_at_the_stated_level(bench):
    radio, source = bench("tx", zmq.PULL, tx_level_dbfs=-20)
    frame = 3 * np.exp(1j * np.arange(5000)).astype(np.complex64)
    radio.send(frame[None])
    stream = np.frombuffer(b"".join(source.recv() for _ in range(12)), np.complex64)
    assert len(stream) > 2 * len(frame)
    np.testing.assert_allclose(stream, np.resize(frame, len(stream)) / 30, rtol=1e-5)


def test_one_server_answers_the_requests_of_both(bench):
    radio, source = bench("tx", zmq.REQ, pattern="req")
    radio.send(RAMP[None])
    replies = []
    for request in (struct.pack("<I", 100), b"\xff", b"nonsense", b"\x00"):
        source.send(request)
        replies.append(np.frombuffer(source.recv(), np.complex64))
    assert [len(reply) > 0 for reply in replies] == [True, True, False, True] and len(replies[0]) == 100
    stream, status = np.concatenate(replies), radio.status()
    np.testing.assert_allclose(stream, np.resize(RAMP, len(stream)) * status.settings["tx_scale"], rtol=1e-5)
    assert status.counters == {"messages_malformed": 1}


@pytest.mark.parametrize("request_form, size", [("srsran", 1), ("gnuradio", 4)])
def test_requests_have_the_peers_form(bench, request_form, size):
    radio, sink = bench("rx", zmq.REP, pattern="req", request=request_form)
    assert radio.receive() is None
    assert len(sink.recv()) == size
    sink.send(RAMP.tobytes())
    np.testing.assert_array_equal(gather(radio, len(RAMP))[1], [RAMP])


def test_srsran_is_given_zeros_while_ota_only_listens(plan):
    keys = {"zmq.tx_addresses": [free_address()], "zmq.rx_addresses": [free_address()]}
    with zmq.Context() as context, context.socket(zmq.REQ) as gnb_rx, context.socket(zmq.REP) as gnb_tx:
        gnb_rx.linger = gnb_tx.linger = 0
        gnb_rx.connect(*keys["zmq.tx_addresses"])
        gnb_tx.bind(*keys["zmq.rx_addresses"])
        with closing(RawZmq(load_profile("srsran", keys), plan, "rx")) as radio:
            assert radio.receive() is None
            gnb_rx.send(b"\xff")
            assert gnb_rx.poll(10_000)
            assert set(gnb_rx.recv()) == {0}
            gnb_tx.recv()
            gnb_tx.send(RAMP.tobytes())
            np.testing.assert_array_equal(gather(radio, len(RAMP))[1], [RAMP])


def test_antennas_are_aligned_however_their_messages_are_cut(bench):
    radio, first, second = bench("rx", zmq.PUSH, count=2)
    for sink, samples, pieces in ((first, RAMP, 7), (second, -RAMP, 3)):
        for piece in np.array_split(samples, pieces):
            sink.send(piece.tobytes())
    np.testing.assert_array_equal(gather(radio, len(RAMP))[1], [RAMP, -RAMP])


def test_tag_offsets_reveal_loss_on_any_antenna(bench):
    radio, first, second = bench("rx", zmq.PUSH, count=2, pass_tags=True)
    tag = struct.pack("<Q", 5) + b"\x02\x00\x03key" + b"\x03\x00\x00\x00\x07" + b"\x01"
    first.send(tagged(0, RAMP, [tag, tag]))
    second.send(tagged(0, RAMP[:1000]))
    second.send(tagged(1500, RAMP[1500:]))
    indices, samples = gather(radio, 2500)
    assert list(indices) == [*range(1000), *range(1500, 3000)]
    np.testing.assert_array_equal(samples, [RAMP[indices]] * 2)
    assert radio.status().counters == {"samples_lost": 500}


def test_bad_messages_are_dropped_and_counted(bench, monkeypatch):
    monkeypatch.setattr("ota.radio.zmq.input.MAX_MESSAGE_BYTES", 30_000)
    radio, sink = bench("rx", zmq.PUSH)
    for frames in ([b"odd"], [b"header16bytes...", RAMP], [bytes(40_000)], [RAMP[:10] * np.nan], [RAMP]):
        sink.send_multipart(frames)
    indices, samples = gather(radio, len(RAMP))
    assert indices[0] == 10
    np.testing.assert_array_equal(samples, [RAMP])
    assert radio.status().counters == {"messages_malformed": 3, "messages_oversized": 1}


def test_unexpected_tags_and_a_silent_peer_are_named(bench):
    radio, sink = bench("rx", zmq.PUSH)
    sink.send(tagged(0, RAMP))
    with pytest.raises(RunError, match="pass_tags=true"):
        until(radio.receive)
    radio, _ = bench("rx", zmq.PUSH, timeout_s=0.05)
    with pytest.raises(RunError, match="No samples came from tcp://127"):
        until(radio.receive)


def test_raw_mode_never_listens_beyond_this_host(plan, monkeypatch):
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("it listened"))
    with pytest.raises(InputError, match="no keys"):
        RawZmq(Profile(driver="zmq", zmq={"tx_addresses": ["tcp://*:2000"]}), plan, "tx")


@given(st.integers(0, 3), st.lists(st.integers(0, 14), max_size=60).map(bytes))
def test_any_tags_give_a_payload_or_an_error(tags, rest):
    try:
        offset, payload = split_tag_header(struct.pack("<HBQQ", 0x5FF0, 1, 9, tags) + rest)
    except ValueError:
        assert tags > 0
    else:
        assert offset == 9 and rest.endswith(payload) and len(payload) <= len(rest) - 11 * tags

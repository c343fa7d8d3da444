from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from ota.nodes import wire
from ota.nodes.session import LOSS_REPORTS, REORDER_DEPTH, WINDOW, Session
from ota.nodes.states import RadioState, RxState, State, TxRequest, TxState
from ota.nodes.wire import BadMessage, Chunk, decode, encode

counts = st.integers(0, wire.MAX_COUNT)
chunks = st.builds(
    Chunk,
    arrays(np.complex64, array_shapes(min_dims=2, max_dims=2)),
    counts,
    counts,
    st.integers(0, 2**32 - 1),
)
states = st.one_of(
    st.builds(TxState, sent=counts, error=st.none() | st.text()),
    st.builds(RxState, taken=counts, order=st.builds(TxRequest, slots=counts)),
    st.builds(RadioState, name=st.text(), ended=st.booleans()),
)


def as_bytes(frames):
    return [bytes(memoryview(frame)) for frame in frames]


def test_version_1_has_this_layout():
    frames = as_bytes(encode(1, Chunk(np.array([[1 - 2j]], np.complex64), start=2, slots_sent=3, capture=4)))
    counts = "0100000000000000 0200000000000000 0300000000000000 04000000 0100 01000000"
    assert frames == [b"OTAW" + bytes.fromhex("0100 0000 " + counts), bytes.fromhex("0000803f 000000c0")]


@given(counts, chunks)
def test_samples_come_back_bit_for_bit(sequence, chunk):
    number, back = decode(as_bytes(encode(sequence, chunk)))
    assert (number, back.start, back.slots_sent, back.capture) == (
        sequence,
        chunk.start,
        chunk.slots_sent,
        chunk.capture,
    )
    assert back.samples.shape == chunk.samples.shape
    assert back.samples.tobytes() == chunk.samples.tobytes()


@given(counts, states)
def test_states_come_back(sequence, state):
    assert decode(as_bytes(encode(sequence, state))) == (sequence, state)


def test_a_repeat_is_a_header_that_keeps_its_length():
    frames = as_bytes(encode(0, Chunk(np.ones((2, 100), np.complex64)[:0], start=700)))
    back = decode(frames)[1]
    assert (frames[1], back.is_repeat, back.start, back.samples.shape[1]) == (b"", True, 700, 100)


def test_samples_are_not_copied_at_either_end():
    samples = np.ones((2, 100), np.complex64)
    assert np.shares_memory(decode(encode(0, Chunk(samples, 0)))[1].samples, samples)


@settings(max_examples=200)
@given(st.lists(st.binary(max_size=60), max_size=3))
def test_noise_is_refused(frames):
    with pytest.raises(BadMessage):
        decode(frames)


@settings(max_examples=200)
@given(chunks | states, st.data())
def test_a_damaged_message_is_refused_or_is_still_well_formed(body, data):
    frames = as_bytes(encode(7, body))
    which = data.draw(st.integers(0, 1))
    first = data.draw(st.integers(0, len(frames[which])))
    last = first + data.draw(st.integers(0, 4))
    frames[which] = frames[which][:first] + data.draw(st.binary(max_size=4)) + frames[which][last:]
    try:
        _, back = decode(frames)
    except BadMessage:
        return
    assert isinstance(back, State) or back.samples.nbytes == len(frames[1])


def test_each_kind_of_bad_message_has_its_counter():
    header, payload = as_bytes(encode(0, TxState()))
    cases = {
        "messages_oversized": [header, bytes(wire.MAX_SAMPLE_BYTES + 1)],
        "messages_of_another_version": [header[:4] + b"\x02\x00" + header[6:], payload],
        "messages_malformed": [header, b"[" * 100_000],
    }
    for counter, frames in cases.items():
        with pytest.raises(BadMessage) as refusal:
            decode(frames)
        assert refusal.value.counter == counter


def numbered(number):
    return Chunk(np.full((1, 10), number, np.complex64), start=10 * number)


@settings(max_examples=200)
@given(st.lists(st.sampled_from(["deliver", "drop", "repeat", "delay"]), min_size=1, max_size=40))
def test_what_arrives_comes_out_in_order_and_the_rest_is_counted(fates):
    faults, taken, delayed = Counter(), [], []
    end = Session(None, TxState(), faults, antennas=[1])
    reminders = iter(range(10_000))

    def arrive(number, body):
        end.accept(number, body)
        taken.extend(chunk.start // 10 for chunk in iter(end.take, None))

    def remind(sent, **more):
        for _ in range(LOSS_REPORTS):
            arrive(next(reminders), TxState(sent=sent, **more))

    overtaken = 0
    for number, fate in enumerate(fates):
        if number - end.taken >= WINDOW:
            remind(number)
        if (
            fate == "delay"
            and fates[number + 1 : number + 2] == ["deliver"]
            and number + 1 - end.taken < WINDOW
        ):
            delayed.append(number)
            continue
        for _ in range({"drop": 0, "repeat": 2}.get(fate, 1)):
            arrive(number, numbered(number))
        while delayed:
            overtaken += 1
            arrive(delayed[0], numbered(delayed.pop()))
    remind(len(fates), exhausted=True)

    assert end.exhausted
    assert taken == [number for number, fate in enumerate(fates) if fate != "drop"]
    assert faults == Counter(
        messages_lost=fates.count("drop"),
        messages_repeated=fates.count("repeat"),
        messages_reordered=overtaken,
    )


def test_a_message_that_comes_after_it_was_given_up_is_not_used():
    faults = Counter()
    end = Session(None, TxState(), faults, antennas=[1])
    for number in range(1, REORDER_DEPTH + 1):
        end.accept(number, numbered(number))
    assert len(list(iter(end.take, None))) == REORDER_DEPTH
    end.accept(0, numbered(0))
    assert end.take() is None
    assert faults == {"messages_lost": 1, "messages_late": 1}


def test_a_sender_stops_at_the_window_and_an_old_state_does_not_close_it():
    end = Session(lambda frames: None, RxState(), Counter())
    while end.window_open:
        end.send_samples(numbered(end.sent))
    assert end.sent == WINDOW
    end.accept(5, RxState(taken=1))
    end.accept(4, RxState(taken=0))
    assert end.window_open


@pytest.mark.parametrize(
    "number, body",
    [
        (WINDOW, numbered(0)),
        (0, Chunk(np.ones((2, 5), np.complex64), 0)),
        (0, Chunk(np.ones((0, 5), np.complex64), 0)),
        (0, RxState()),
        (0, TxState(taken=1)),
    ],
)
def test_a_peer_cannot_break_the_rules(number, body):
    with pytest.raises(BadMessage):
        Session(None, TxState(), Counter(), antennas=[1]).accept(number, body)

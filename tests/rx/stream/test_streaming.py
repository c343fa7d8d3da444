"""Chunks, gaps, bursts, bad samples and memory."""

import dataclasses
import tracemalloc
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ota.errors import InputError
from ota.rx.receiver import Receiver
from tests.support.streams import (
    assert_found,
    expected,
    faded,
    impaired,
    noise,
    places,
    quick_plan,
    receive,
    sent,
)

SLOT = 7680
SPREAD = {"transform_precoding": True}


def numbers(results):
    return [dataclasses.asdict(result) for result in results]


@cache
def eventful_stream():
    """Return a plan, samples with a late start, a pause and an unmarked gap, and their results."""
    channel = {
        "model": "TDLA30",
        "doppler_hz": 50,
        "snr_db": 25,
        "cfo_hz": -77e3,
        "clock_ppm": 40,
        "dc_db": -5,
    }
    plan = quick_plan({"ports": [0, 1]}, channel=channel, record={"channel_every": 7})
    samples = faded(plan, range(36), only=set(range(1, 36)) - {11, 12})
    samples = np.delete(samples, slice(23 * SLOT + 99, 24 * SLOT + 5000), axis=1)
    return plan, samples, receive(plan, samples, threads=1)


@settings(max_examples=6, phases=[Phase.generate])
@given(st.lists(st.integers(0, 35 * SLOT), min_size=1, max_size=30), st.sampled_from([509, SLOT, 10**6]))
def test_chunks_do_not_change_one_bit(cuts, longest):
    plan, samples, whole = eventful_stream()
    receiver = Receiver(plan, threads=1)
    chunks = np.split(samples, sorted([*cuts, *range(0, samples.shape[1], longest)]), axis=1)
    results = [result for chunk in chunks for result in receiver.push(chunk)] + receiver.flush()
    assert len(whole) >= 31
    np.testing.assert_equal(numbers(results), numbers(whole))


def test_threads_and_memory_order_do_not_change_one_bit():
    plan, samples, whole = eventful_stream()
    np.testing.assert_equal(numbers(receive(plan, np.asfortranarray(samples), threads=3)), numbers(whole))


def test_a_batch_measured_late_still_has_its_samples(monkeypatch):
    plan = quick_plan(carrier={"prbs": 6})
    samples = impaired(plan, sent(plan, range(330)), cfo_hz=31e3)
    alone = receive(plan, samples, threads=1)

    class Procrastinator:
        """Runs a job only when its result is asked for, which is the latest that a thread could."""

        def __init__(self, *_):
            pass

        def submit(self, job, *arguments):
            return SimpleNamespace(result=lambda: job(*arguments))

    monkeypatch.setattr("ota.rx.workers.ThreadPoolExecutor", Procrastinator)
    receiver = Receiver(plan, threads=2)
    results = [result for chunk in np.array_split(samples, 99, axis=1) for result in receiver.push(chunk)]
    assert len(alone) == 330
    np.testing.assert_equal(numbers(results + receiver.flush()), numbers(alone))


@pytest.mark.parametrize("ue", [{}, SPREAD], ids=["CP-OFDM", "DFT-s-OFDM"])
def test_only_the_slots_of_bursts_are_reported(ue):
    plan, bursts = quick_plan(ue), [1, 3, 4, 9, 10, 55]
    samples = impaired(plan, sent(plan, range(58), only=bursts), 321, 40e3, snr_db=10)
    assert_found(receive(plan, samples), expected(plan, bursts, 321), 40e3, hertz=50)


def test_bursts_need_not_keep_the_timing_or_the_frequency():
    plan, pieces, wanted, offsets = quick_plan(), [], [], []
    for first, pause, cfo_hz in ((5, 100, 10e3), (2, 3 * SLOT + 1234, 10e3), (17, 9 * SLOT + 128, -90e3)):
        begins = sum(piece.shape[1] for piece in pieces) + pause
        pieces.append(impaired(plan, sent(plan, [first, first + 1]), pause, cfo_hz, seed=first))
        wanted += [(first, begins), (first + 1, begins + SLOT)]
        offsets += [cfo_hz, cfo_hz]
    assert_found(receive(plan, np.hstack(pieces)), wanted, offsets)


def test_the_other_links_slots_are_not_reported():
    plan = quick_plan(tdd={"pattern": "DDDDU"})
    downlink = quick_plan(tdd={"pattern": "DDDDU"}, link="downlink")
    samples = impaired(plan, sent(plan, range(20)) + 10 * sent(downlink, range(20)))
    assert_found(receive(plan, samples), expected(plan, [4, 9, 14, 19]), 0)


@pytest.mark.parametrize(
    ("ue", "lost"),
    [({}, lost) for lost in (3, 20, 128, 256, 548, 1000, 3 * SLOT, -20, -128, -256, -3000)]
    + [(SPREAD, lost) for lost in (128, 1000, SLOT, -SLOT)],
)
def test_an_unmarked_gap_costs_only_the_slot_that_it_tears(ue, lost):
    """128 samples turn one cover code into another; a whole slot leaves a low-PAPR DMRS as it was."""
    plan, cut = quick_plan(ue), 12 * SLOT + 1000
    samples = sent(plan, range(22))
    samples = np.hstack([samples[:, :cut], np.zeros((1, max(-lost, 0))), samples[:, cut + max(lost, 0) :]])
    results = receive(plan, impaired(plan, samples, cfo_hz=31e3))
    after = range(13 + max(lost, 0) // SLOT, 22)
    whole = [result for result in results if result.evm_percent < 6]
    assert_found(whole, expected(plan, range(12)) + expected(plan, after, -lost), 31e3, 3)
    assert len(results) - len(whole) <= 2


def test_a_marked_gap_is_counted_and_keeps_the_timing():
    plan = quick_plan()
    samples, receiver = impaired(plan, sent(plan, range(50)), cfo_hz=31e3), Receiver(plan)
    results = receiver.push(samples[:, : 5 * SLOT + 100], 0)
    results += receiver.push(samples[:, 41 * SLOT + 77 :], 41 * SLOT + 77) + receiver.flush()
    assert_found(results, expected(plan, [*range(5), *range(42, 50)]), 31e3)
    assert receiver.slots_lost == 37


def test_a_new_capture_is_searched_afresh_and_loses_nothing():
    plan, receiver = quick_plan(), Receiver(quick_plan())
    results = receiver.push(impaired(plan, sent(plan, [3, 4]), cfo_hz=5e3))
    results += (
        receiver.push(impaired(plan, sent(plan, [16, 17]), 50, -150e3), new_capture=True) + receiver.flush()
    )
    wanted = [(3, 0), (4, SLOT), (16, 2 * SLOT + 50), (17, 3 * SLOT + 50)]
    assert_found(results, wanted, [5e3, 5e3, -150e3, -150e3])
    assert receiver.slots_lost == 0


def test_samples_given_twice_are_used_once():
    plan = quick_plan()
    samples, receiver = impaired(plan, sent(plan, range(4))), Receiver(plan)
    results = receiver.push(samples[:, : 3 * SLOT], 10**12) + receiver.push(samples[:, SLOT:], 10**12 + SLOT)
    assert places(results + receiver.flush()) == expected(plan, range(4), 10**12)


def test_locked_follows_the_signal():
    plan = quick_plan(receiver={"decode": True})
    receiver, states = Receiver(plan), []
    for samples in (
        np.zeros((1, SLOT), np.complex64),
        sent(plan, range(10)),
        np.zeros((1, 64 * SLOT), np.complex64),
    ):
        receiver.push(samples)
        states.append(receiver.locked)
    assert states == [False, True, False]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bad_slot", [0, 3, 12])
@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38, 1e15, 1e4])
def test_a_wild_sample_spoils_only_its_own_slot(value, bad_slot):
    plan = quick_plan()
    samples = impaired(plan, sent(plan, range(28)), cfo_hz=31e3)
    samples[0, bad_slot * SLOT + 1300] = value
    others = [r for r in receive(plan, samples) if abs(r.start_sample - bad_slot * SLOT) > SLOT / 2]
    assert_found(others, expected(plan, [count for count in range(28) if count != bad_slot]), 31e3)
    assert max(result.evm_percent for result in others) < 4


@pytest.mark.parametrize("bad_slot", [0, 3, 12])
def test_a_burst_of_interference_spoils_only_its_own_slot(bad_slot):
    plan = quick_plan()
    samples = impaired(plan, sent(plan, range(28)), cfo_hz=31e3)
    samples[:, bad_slot * SLOT + 500 : bad_slot * SLOT + 3000] += 100 * noise((1, 2500))
    others = [r for r in receive(plan, samples) if abs(r.start_sample - bad_slot * SLOT) > SLOT / 2]
    assert_found(others, expected(plan, [count for count in range(28) if count != bad_slot]), 31e3)
    assert max(result.evm_percent for result in others) < 4


def test_a_step_in_gain_is_not_taken_for_interference():
    plan = quick_plan()
    samples = impaired(plan, sent(plan, range(28)), cfo_hz=31e3)
    samples[:, 12 * SLOT :] *= 30
    assert_found(receive(plan, samples), expected(plan, range(28)), 31e3)


def test_memory_does_not_grow_with_the_stream():
    plan = quick_plan(carrier={"prbs": 6})
    frame = impaired(plan, sent(plan, range(20)))
    hiss, receiver, held = noise((1, frame.shape[1] // 4)), Receiver(plan), []
    receiver.push(frame)
    tracemalloc.start()
    try:
        for _ in range(3):
            found = sum(len(receiver.push(samples)) for samples in [frame] * 15 + [hiss])
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert found > 200
    assert held[2] - held[1] < frame.nbytes


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.zeros((1, 10)), "must be complex"),
        (np.zeros((1000, 1), np.complex64), r"\[antenna, sample\]"),
        (np.zeros((2, 10), np.complex64), "began with 1"),
    ],
)
def test_samples_of_the_wrong_shape_are_refused(samples, message):
    receiver = Receiver(quick_plan())
    receiver.push(np.zeros(10, np.complex64))
    with pytest.raises(InputError, match=message):
        receiver.push(samples)

"""Transport blocks and HARQ, from symbols with known noise."""

import hashlib

import numpy as np
import pytest

from ota.errors import InputError
from ota.plan.harq import HarqState, scheduled
from ota.plan.payload import Payload
from ota.rx.decoding.harq import Decoder
from tests.support.coding import complex_noise, sent_layers
from tests.support.plans import plan_of

# MCS 16 needs about 8.5 dB alone, and two transmissions about 3 dB.
ONE_TRY_DB, TWO_TRIES_DB, HOPELESS_DB = 12, 5, -10


class Bench:
    """A transmitter's symbols, through noise, into a decoder."""

    def __init__(self, feedback=False, transmissions=1, ue=None, **sections):
        ue = {"ports": [0], "mcs": 16, **(ue or {})}
        self.plan = plan_of(ue, receiver={"harq_transmissions": transmissions}, **sections)
        self.payload = Payload(self.plan)
        self.decoder = Decoder(self.plan, Payload(self.plan), feedback)
        self.harq = HarqState(self.plan) if feedback else None
        self.rng = np.random.default_rng(0)

    def send(self, slot, snr_db, ours=True, interference=0):
        grant = self.plan.slots[slot][0]
        transmissions = self.harq.next(grant) if self.harq else scheduled(self.plan, grant)
        assert self.decoder.expected(grant) == transmissions
        symbols = sent_layers(self.plan, self.payload, grant, transmissions)
        noise = np.ones(symbols.shape, np.float32) * 10 ** (-np.float32(snr_db) / 10)
        symbols += complex_noise(self.rng, noise + interference)
        blocks = self.decoder.decode(grant, *self.decoder.prepare(slot, symbols[None], noise[None]), ours)
        for block in blocks if self.harq else ():
            self.harq.acknowledge(slot, block.ue, block.codeword, block.crc_ok)
        return blocks

    def outcome(self, slot, snr_db):
        (block,) = self.send(slot, snr_db)
        return block.transmission, block.crc_ok, block.final


def test_the_fixed_schedule_cycles_versions_and_ends_with_the_frame():
    plan = Bench(transmissions=6, ue={"rv": 3}).plan
    sent = [scheduled(plan, grants[0])[0] for grants in plan.slots]
    assert [each.payload_slot for each in sent] == [0] * 6 + [6] * 6 + [12] * 6 + [18] * 2
    assert [each.rv for each in sent[6:14]] == [3, 1, 0, 2, 3, 1, 3, 1]
    assert [each.number for each in sent[-3:]] == [5, 0, 1]


def test_feedback_retransmits_a_frame_later_until_a_pass_or_the_last_try():
    bench = Bench(feedback=True, transmissions=4)
    frames = [
        [bench.outcome(slot, snr) for slot, snr in enumerate((ONE_TRY_DB, TWO_TRIES_DB, HOPELESS_DB))]
        for _ in range(5)
    ]
    good, fair, hopeless = zip(*frames, strict=True)
    assert set(good) == {(0, True, True)}
    assert fair[:4] == ((0, False, False), (1, True, True)) * 2
    assert hopeless == (
        (0, False, False),
        (1, False, False),
        (2, False, False),
        (3, False, True),
        (0, False, False),
    )


def test_a_missed_slot_keeps_both_ends_of_feedback_in_step():
    bench = Bench(feedback=True, transmissions=4)
    assert bench.outcome(0, TWO_TRIES_DB) == (0, False, False)
    bench.decoder.skip(bench.plan.slots[0][0])
    assert bench.outcome(0, TWO_TRIES_DB) == (1, True, True)


def test_a_fixed_sequence_delivers_each_block_once():
    bench = Bench(transmissions=4)
    outcomes = [bench.outcome(slot, TWO_TRIES_DB) for slot in range(5)]
    assert outcomes == [
        (0, False, False),
        (1, True, True),
        (2, True, False),
        (3, True, False),
        (0, False, False),
    ]
    assert [bench.outcome(slot, HOPELESS_DB) for slot in range(8, 12)][2:] == [
        (2, False, False),
        (3, False, True),
    ]


@pytest.mark.parametrize("gap", ["none", "counted"])
def test_a_fixed_sequence_does_not_combine_across_frames(gap):
    bench = Bench(transmissions=2)
    bench.send(0, TWO_TRIES_DB)
    if gap == "counted":
        for slot in range(1, 21):
            bench.decoder.skip(bench.plan.slots[slot % 20][0])
    assert bench.outcome(1, TWO_TRIES_DB) == (1, gap == "none", True)


def test_a_capture_that_begins_within_a_sequence_adds_no_trial():
    bench = Bench(transmissions=4)
    bench.send(0, TWO_TRIES_DB)
    bench.decoder.restart()
    assert bench.send(1, 30) == ()  # Version 2 alone cannot be decoded at this rate.
    assert bench.outcome(2, 30) == (2, True, False)
    assert bench.outcome(4, 30) == (0, True, True)


def test_two_codewords_succeed_and_fail_apart():
    bench = Bench(ue={"ports": [0, 1, 2, 3, 8], "mcs": [5, 22]}, dmrs={"type": "etype1"})
    low, high = bench.send(3, 8)
    assert (low.codeword, low.crc_ok, low.bit_errors) == (0, True, 0)
    assert (high.codeword, high.crc_ok) == (1, False) and 0.02 < high.bit_errors / high.size < 0.5
    grant = bench.plan.slots[3][0]
    bits = bench.payload.bits(grant, grant.layout.codewords[0], scheduled(bench.plan, grant)[0])
    assert low.sha256 == hashlib.sha256(np.packbits(bits)).hexdigest()
    assert [block.bit_errors for block in bench.send(3, 30, ours=False)] == [None, None]


def test_fdm_scheme_b_combines_its_two_codewords_into_one_block():
    bench = Bench(link="downlink", ue={"multi_trp": "fdm-b", "mcs": 12})
    first, second = bench.plan.slots[0][0].layout.codewords
    only_first = np.full(14 * 288, 3.0)
    only_first[second.elements] = -40
    assert first.rv != second.rv
    assert bench.outcome(0, 3) == (0, True, True)
    assert bench.outcome(0, only_first.reshape(14, 288)) == (0, False, True)


def test_a_burst_that_the_equalizer_missed_costs_only_its_own_bits():
    burst = np.zeros((14, 288), np.float32)
    burst[6] = 10
    (block,) = Bench(ue={"mcs": 20}).send(0, 18, interference=burst)
    assert block.crc_ok


@pytest.mark.parametrize("mcs", [0, 16, 28])
@pytest.mark.parametrize(
    ("value", "noise"), [(0, 0), (0, 1), (np.nan, np.nan), (1 + 1j, np.inf), (1 + 1j, 0.1)]
)
def test_silence_is_never_a_block(mcs, value, noise):
    bench, shape = Bench(ue={"mcs": mcs}), (1, 1, 14, 288)
    grant = bench.plan.slots[0][0]
    (reception,) = bench.decoder.prepare(0, np.full(shape, value, np.complex64), np.full(shape, noise))
    (block,) = bench.decoder.decode(grant, reception, True)
    assert not block.crc_ok


def test_payload_differs_by_seed_and_slot_and_is_the_same_everywhere():
    def start(seed, slot):
        bench = Bench(seed=seed)
        grant = bench.plan.slots[slot][0]
        return bench.payload.packed(grant, grant.layout.codewords[0], scheduled(bench.plan, grant)[0])[
            :6
        ].hex()

    assert len({start(1, 0), start(1, 1), start(2, 0)}) == 3
    # Recordings count their bit errors against this, so it may never change.
    assert start(1, 0) == "c7bfe539d1f7"


def test_a_given_payload_must_have_the_size_of_the_slot():
    with pytest.raises(InputError, match="has 3 bytes, but slot 0 carries 1121"):
        Payload.with_blocks(Bench(dmrs={"cdm_groups_without_data": 2}).plan, 0, b"abc")

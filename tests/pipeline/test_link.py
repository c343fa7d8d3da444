import numpy as np
import pytest

from ota.errors import RunError
from ota.pipeline import link as link_module
from ota.pipeline.link import run_link
from ota.radio.base import Block, RadioStatus
from ota.radio.loopback import Loopback
from tests.support.nodes import small_plan

NEEDS_TWO_TRIES = {
    "receiver.harq_transmissions": 4,
    "channel.model": "AWGN",
    "channel.snr_db": 9,
    "ue.0.mcs": 20,
}


class Cable:
    """A cyclic radio that gives back its frame in pieces, leaving out some and going quiet at the end."""

    cyclic = True
    rx_antennas = 2

    def __init__(self, piece, first=0, missing=(), quiet_from=10**9):
        self._piece, self._position, self._missing, self._quiet_from = piece, first, missing, quiet_from
        self._rng = np.random.default_rng(1)

    def send(self, samples):
        self._frame = samples

    def receive(self):
        start, self._position = self._position, self._position + self._piece
        if start // self._piece in self._missing:
            return None
        signal = self._frame.take(np.arange(start, self._position), axis=1, mode="wrap")
        noise = self._rng.standard_normal((2, 2 * self._piece)).view(complex)
        return Block((signal * (start < self._quiet_from) + 0.003 * noise).astype(np.complex64), start)

    def status(self):
        return RadioStatus()


def results_of(plan, radio=None):
    link = run_link(plan, radio or Loopback(plan), plan.experiment.slots)
    return link, [result for result, _ in link]


@pytest.mark.parametrize("slots", [1, 7, 21])
def test_the_loopback_gives_just_the_slots_asked_for(slots):
    link, results = results_of(small_plan(slots))
    assert [result.slot for result in results] == [count % 20 for count in range(slots)]
    assert link.slots_lost == 0


def test_the_empty_slots_of_a_tdd_pattern_do_not_count():
    link, results = results_of(small_plan(9, {"tdd.pattern": "DDDUU"}))
    assert ([result.slot for result in results], link.slots_lost) == ([3, 4, 8, 9, 13, 14, 18, 19, 3], 0)


def test_nmse_follows_the_noise():
    def nmse_db(snr_db):
        plan = small_plan(20, {"channel.snr_db": snr_db, "record.channel_every": 2})
        scores = [nmse for _, nmse in run_link(plan, Loopback(plan), 20) if nmse is not None]
        assert len(scores) == 10
        error, energy = np.sum(scores, axis=(0, 2))
        return 10 * np.log10(error / energy)

    assert nmse_db(25) < nmse_db(10) - 10 < -25


def test_a_loopback_that_never_locks_loses_every_slot():
    link, results = results_of(small_plan(12, {"channel.snr_db": -50}))
    assert (results, link.slots_lost) == ([], 12)


@pytest.mark.parametrize("scs_khz, delay_ns", [(30, 31e3), (15, 31e3), (15, 2.5e6), (30, 25e6)])
def test_with_feedback_a_failed_block_comes_again_a_frame_later(scs_khz, delay_ns):
    frame = 10 * scs_khz // 15
    plan = small_plan(4 * frame, NEEDS_TWO_TRIES | {"carrier.scs_khz": scs_khz, "channel.delay_ns": delay_ns})
    blocks = [result.blocks[0] for result in results_of(plan)[1]]
    assert len(blocks) == 4 * frame and not any(block.crc_ok for block in blocks[:frame])
    for earlier, later in zip(blocks, blocks[frame:], strict=False):
        assert later.transmission == (0 if earlier.final else earlier.transmission + 1)
    assert all(block.crc_ok and block.bit_errors == 0 for block in blocks if block.final)


def test_over_a_radio_the_redundancy_versions_follow_a_fixed_sequence():
    _, results = results_of(small_plan(12, {"receiver.harq_transmissions": 4}), Cable(piece=5000))
    assert [result.blocks[0].transmission for result in results] == [0, 1, 2, 3] * 3


def test_over_a_radio_lost_slots_count_towards_the_total():
    plan = small_plan(30)
    slot = int(plan.ofdm.slot_lengths[0])
    link, results = results_of(plan, Cable(piece=slot, first=3 * slot, missing={15, 16, 17}))
    assert [result.slot for result in results] == [
        count % 20 for count in range(3, 33) if count not in (15, 16, 17)
    ]
    assert link.slots_lost == 3


def test_a_signal_that_vanishes_ends_the_link_and_keeps_what_came(monkeypatch):
    monkeypatch.setattr(link_module, "PATIENCE_S", 0)
    plan, kept = small_plan(1000), []
    frame = plan.ofdm.frame_samples
    with pytest.raises(RunError, match="vanished after 20 slots"):
        kept.extend(run_link(plan, Cable(piece=frame, quiet_from=frame), 1000))
    assert len(kept) == 20

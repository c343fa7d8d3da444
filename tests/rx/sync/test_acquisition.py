"""Timing, slot number and frequency offset from the samples alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from ota.rx.sync.acquisition import LOCK_SCORE, Acquirer
from tests.support.streams import (
    assert_found,
    expected,
    faded,
    impaired,
    noise,
    quick_plan,
    receive,
    sent,
    tone,
)

SPREAD = {"transform_precoding": True}
WAVEFORMS = {
    "24 PRBs": ({}, {}),
    "one PRB at 15 kHz": ({}, {"carrier": {"scs_khz": 15, "prbs": 1}}),
    "120 kHz": ({}, {"carrier": {"scs_khz": 120, "prbs": 11}}),
    "275 PRBs": ({}, {"carrier": {"prbs": 275}}),
    "23.04 MS/s": ({}, {"carrier": {"prbs": 51, "sample_rate_hz": 23.04e6}}),
    "extended prefix": ({}, {"carrier": {"scs_khz": 60, "prbs": 11, "cyclic_prefix": "extended"}}),
    "hopping": ({"prbs": 8, "frequency_hopping": "intra-slot"}, {}),
    "mini-slot": ({"mapping": "B", "first_symbol": 12, "symbols": 2}, {}),
    "one DMRS symbol": ({}, {"dmrs": {"additional_position": 0}}),
    "two PRBs of type 2": (
        {"prbs": 2, "mapping": "B"},
        {"dmrs": {"type": "type2", "cdm_groups_without_data": 2}},
    ),
    "eType2": ({"ports": [13]}, {"dmrs": {"type": "etype2"}}),
    "DFT-s-OFDM": (SPREAD, {}),
    "DFT-s-OFDM at 120 kHz": (SPREAD, {"carrier": {"scs_khz": 120, "prbs": 4}}),
}


def with_foreign_payload(plan):
    return compile_plan(load_experiment(plan.experiment, {"seed": 999}))


@settings(max_examples=25)
@given(st.integers(0, 19), st.integers(0, 9000), st.floats(-200e3, 200e3), st.booleans())
def test_any_start_and_offset(first, delay, cfo_hz, foreign):
    plan, counts = quick_plan(), range(first, first + 2)
    samples = impaired(plan, sent(plan, counts), delay, cfo_hz)
    results = receive(with_foreign_payload(plan) if foreign else plan, samples)
    assert_found(results, expected(plan, counts, delay - plan.ofdm.slot_start(first)), cfo_hz, 0, 5)


@pytest.mark.parametrize("name", WAVEFORMS)
def test_a_recording_of_exactly_one_slot(name):
    ue, sections = WAVEFORMS[name]
    plan = quick_plan(ue, **sections)
    for slot, cfo_hz in ((0, 197e3), (7, -133e3)):
        results = receive(plan, impaired(plan, sent(plan, [slot]), cfo_hz=cfo_hz, snr_db=60))
        assert_found(results, [(slot, 0)], cfo_hz, 0, 10)
        assert results[0].evm_percent < 1


def test_a_slot_that_is_cut_at_either_end_is_left_out():
    plan = quick_plan()
    results = receive(plan, impaired(plan, sent(plan, range(4))[:, 300:-300]))
    assert_found(results, expected(plan, [1, 2], -300), 0)


@pytest.mark.parametrize("ue", [{}, SPREAD | {"prbs": 20}])
def test_a_foreign_payload_with_no_noise_to_hide_the_empty_comb(ue):
    plan = quick_plan(ue, dmrs={"cdm_groups_without_data": 2})
    assert_found(receive(with_foreign_payload(plan), sent(plan, [0])), [(0, 0)], 0, 0, 1)


@pytest.mark.parametrize("side", [0, 16])
def test_a_foreign_payload_beside_a_stronger_neighbour(side):
    own, neighbour = (
        {"first_prb": 8, "prbs": 8},
        {"first_prb": side, "prbs": 8, "dmrs": {"scrambling_ids": [9]}},
    )
    plan = quick_plan(own, dmrs={"cdm_groups_without_data": 2})
    other = quick_plan(neighbour, seed=5, dmrs={"cdm_groups_without_data": 1})
    samples = impaired(plan, sent(plan, range(2)) + 10 * sent(other, range(2)), 500, 4e3)
    assert_found(receive(with_foreign_payload(plan), samples), expected(plan, range(2), 500), 4e3)


@pytest.mark.parametrize(
    ("dmrs_type", "own", "other", "other_db", "foreign"),
    [
        ("type1", 0, 2, 10, False),
        ("type1", 2, 0, 10, True),
        ("type1", 0, 1, 10, False),
        ("type1", 0, 1, 3, True),
        ("etype1", 0, 8, 10, False),
        ("type2", 2, 4, 10, False),
        ("type2", 2, 4, 10, True),
        ("type2", 0, 1, 10, False),
    ],
)
def test_a_stronger_paired_ue_is_not_taken_for_the_own(dmrs_type, own, other, other_db, foreign):
    plan = quick_plan(
        {"ports": [own]},
        {"ports": [other], "channel": {"power_db": other_db}},
        dmrs={"type": dmrs_type, "cdm_groups_without_data": 3 if dmrs_type == "type2" else 2},
        channel={"model": "TDLA30", "rx_antennas": 4, "snr_db": 20, "cfo_hz": 1500},
        receiver={"ue": 0},
    )
    results = receive(with_foreign_payload(plan) if foreign else plan, faded(plan, range(2)))
    assert_found(results, expected(plan, range(2)), 1500, 2)


@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize("ports", [[0, 1], [0, 2]])
def test_a_dead_port_does_not_move_the_lock(ports, foreign):
    plan = quick_plan({"ports": ports}, channel={"dead_tx": [0]})
    results = receive(with_foreign_payload(plan) if foreign else plan, faded(plan, range(2)))
    assert_found(results, expected(plan, range(2)), 0)


@pytest.mark.parametrize("antennas", [1, 2])
def test_every_trial_locks_at_0_db(antennas):
    """benchmarks/lock.py runs enough trials to show 99%."""
    for seed in range(15):
        cfo_hz = np.random.default_rng(seed).uniform(-200e3, 200e3)
        fading = {"model": "TDLC300", "doppler_hz": 100} if antennas > 1 else {}
        plan = quick_plan(
            seed=seed, channel={"snr_db": 0, "rx_antennas": antennas, "cfo_hz": cfo_hz} | fading
        )
        counts = range(seed, seed + 3)
        wanted = expected(plan, counts, -plan.ofdm.slot_start(seed))
        assert_found(receive(plan, faded(plan, counts)), wanted, cfo_hz, 8, 200)


def test_a_shifted_low_papr_sequence_is_not_locked_on_at_low_snr():
    """In this draw the first slot fits best four subcarriers up and a prefix late."""
    channel = {"model": "TDLB100", "doppler_hz": 400, "rx_antennas": 2, "snr_db": -8}
    plan = quick_plan(SPREAD, seed=0, channel=channel | {"cfo_hz": 54784.67, "delay_ns": 161872.03})
    results = receive(plan, faded(plan, range(6, 16)))
    assert_found(results, expected(plan, range(6, 16), 2486 - 6 * 7680), 54785, 6, 600)


@pytest.mark.parametrize("spur_hz", [0, 61e3, -2.345e6], ids=["DC", "carrier leakage", "tone"])
def test_a_spur_20_db_over_the_signal_does_not_prevent_a_lock(spur_hz):
    plan = quick_plan()
    samples = impaired(plan, sent(plan, range(10)), 1000, 61e3)
    results = receive(plan, samples + 7.5 * tone(plan, spur_hz, samples.shape[1]))
    assert_found(results, expected(plan, range(10), 1000), 61e3, 2, 100)


@pytest.mark.parametrize("ue", [{}, SPREAD, {"prbs": 1}], ids=["CP-OFDM", "DFT-s-OFDM", "one PRB"])
def test_no_lock_on_noise_a_tone_or_silence(ue):
    plan, length = quick_plan(ue), 4 * 7680
    hiss, whistle = noise((2, length)), tone(plan, -4.2e6, length)[None]
    clipped = np.sign(whistle.real) + 1j * np.sign(whistle.imag)
    for samples in (hiss, whistle, hiss + 30 * whistle, clipped, np.ones_like(hiss), np.zeros_like(hiss)):
        assert receive(plan, samples) == []


def test_another_cell_is_no_likelier_on_many_antennas_than_on_one():
    channel = {"model": "TDLA30", "rx_antennas": 12, "snr_db": 35}
    ue, dmrs = {"ports": list(range(8))}, {"length": 2}
    samples = faded(quick_plan(ue, dmrs=dmrs, channel=channel), range(3))
    acquirer = Acquirer(quick_plan(ue, seed=2, dmrs=dmrs | {"scrambling_ids": [2]}))
    assert acquirer.search(samples) is None
    assert 0 < acquirer.best_score < 0.6 * LOCK_SCORE


def test_the_range_of_offsets_can_be_widened():
    plan = quick_plan()
    samples = impaired(plan, sent(plan, range(2)), cfo_hz=900e3)
    assert receive(plan, samples) == []
    wider = quick_plan(receiver={"max_cfo_hz": 1e6})
    assert_found(receive(wider, samples), expected(plan, range(2)), 900e3)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_level_does_not_matter(scale):
    plan = quick_plan()
    samples = impaired(plan, sent(plan, range(2)), 77, 5e3)
    results = receive(plan, samples * np.float32(scale))
    assert_found(results, expected(plan, range(2), 77), 5e3)
    assert results[0].evm_percent == pytest.approx(receive(plan, samples)[0].evm_percent, rel=0.01)

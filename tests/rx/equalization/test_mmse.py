"""EVM, SINR, noise and leakage, against theory and the true channel."""

import numpy as np
import pytest

from ota.channel.truth import Truth
from ota.rx.equalization import equalizer
from tests.support.loopback import make_plan
from tests.support.reception import decibels, receive, sent_through

NO_DECODING = {"decode": False}


def evm_db(results):
    return decibels(np.mean([(result.evm_percent / 100) ** 2 for result in results]))


@pytest.mark.parametrize("snr_db", [10, 30, 50])
def test_in_noise_alone_evm_and_sinr_equal_the_snr(snr_db):
    plan = make_plan({"snr_db": snr_db, "rx_antennas": 1}, receiver=NO_DECODING)
    results = receive(plan, sent_through(plan, 20))
    assert evm_db(results) == pytest.approx(-snr_db, abs=0.15)
    assert np.mean([result.port_sinr_db for result in results]) == pytest.approx(snr_db, abs=0.2)
    assert {result.evm_reference for result in results} == {"sent"}


@pytest.mark.parametrize("clock_ppm", [-50, 50])
def test_a_clock_offset_leaks_nothing_between_the_subcarriers_of_a_wide_carrier(clock_ppm):
    plan = make_plan({"snr_db": 45, "clock_ppm": clock_ppm}, carrier={"prbs": 106}, receiver=NO_DECODING)
    assert evm_db(receive(plan, sent_through(plan, 12))) == pytest.approx(-45, abs=0.5)


def test_each_layer_has_the_sinr_of_an_mmse_receiver_that_knows_the_channel():
    plan = make_plan({"model": "TDLB100", "snr_db": 20, "rx_antennas": 6}, range(4), receiver=NO_DECODING)
    result = receive(plan, sent_through(plan, 21))[20]
    truth = Truth(plan)
    h = truth.channel(result.slot, result.start_sample, result.cfo_hz, result.detail.dmrs_positions)[:, :, 0]
    gram = np.einsum("rik,rjk->kij", h.conj(), h) / truth.noise_power
    errors = np.einsum("kii->ik", np.linalg.inv(gram + np.eye(4))).real
    expected = -decibels(np.mean(errors / (1 - errors), axis=1))
    np.testing.assert_allclose(result.port_sinr_db, expected - 0.2, atol=0.5)
    np.testing.assert_allclose(-2 * decibels(result.port_evm_percent / 100), expected - 0.2, atol=0.5)


def test_a_noisy_antenna_is_measured_and_weighted_down():
    plan = make_plan({"model": "TDLA30", "snr_db": 25, "rx_antennas": 3}, receiver=NO_DECODING)
    samples = sent_through(plan, 10)
    clean = receive(plan, samples[:2])
    extra = np.random.default_rng(0).standard_normal((samples.shape[1], 2)) @ [1, 1j]
    samples[2] += extra * np.sqrt(30 * Truth(plan).noise_power / 2)
    results = receive(plan, samples)
    noise = decibels(results[0].detail.noise_power / Truth(plan).noise_power)
    np.testing.assert_allclose(noise, [0, 0, decibels(31)], atol=1)
    assert evm_db(results) < evm_db(clean) + 0.3


def test_another_payload_is_measured_against_the_nearest_point():
    ours, theirs = (make_plan({"snr_db": 25}, seed=seed, receiver=NO_DECODING) for seed in (1, 2))
    results = receive(ours, sent_through(theirs, 6))
    assert {result.evm_reference for result in results} == {"nearest"}
    assert evm_db(results) == pytest.approx(-25, abs=0.3)


@pytest.mark.parametrize(("phase_noise_hz", "least_gain_db"), [(100, 4), (0, -0.05)])
def test_ptrs_removes_phase_noise_and_costs_nothing_without_it(phase_noise_hz, least_gain_db):
    channel = {"model": "TDLA30", "snr_db": 30, "rx_antennas": 4, "phase_noise_hz": phase_noise_hz}
    with_ptrs, without = (
        make_plan(channel, ue=[{"ports": [0, 1], "ptrs": {}}], receiver=NO_DECODING | {"use_ptrs": use})
        for use in (True, False)
    )
    samples = sent_through(without, 24)
    assert evm_db(receive(without, samples)) - evm_db(receive(with_ptrs, samples)) > least_gain_db


@pytest.mark.parametrize(("doppler_hz", "snr_db"), [(300, 30), (300, 5), (30, 25)])
def test_sharing_an_equalizer_between_symbols_costs_under_a_tenth_of_a_db(doppler_hz, snr_db, monkeypatch):
    channel = {"model": "TDLA30", "snr_db": snr_db, "doppler_hz": doppler_hz, "rx_antennas": 4}
    plan = make_plan(channel, range(4), receiver=NO_DECODING)
    samples = sent_through(plan, 24)
    shared = evm_db(receive(plan, samples))
    monkeypatch.setattr(equalizer, "_COHERENCE_LOSS", 0)
    assert shared - evm_db(receive(plan, samples)) < 0.1


def test_leakage_shows_one_layer_in_another():
    plan = make_plan({"snr_db": 40}, [0, 1], receiver=NO_DECODING)
    samples = sent_through(plan, 1)
    # Crosstalk that begins after the DMRS cannot be equalized, and 2 of the 12 data symbols have it.
    start = plan.ofdm.body_starts[0, 12] - plan.ofdm.short_cp
    samples[0, start:] += 0.3 * samples[1, start:]
    leakage = decibels(receive(plan, samples)[0].detail.leakage)
    assert leakage[0, 1] == pytest.approx(2 * decibels(0.3 * 2 / 12), abs=1.5)
    assert leakage[1, 0] < -50
    np.testing.assert_allclose(leakage.diagonal(), 0, atol=0.1)

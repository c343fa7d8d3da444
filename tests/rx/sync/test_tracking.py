"""Following the sample clock, the frequency and the DC offset after a lock."""

import numpy as np
import pytest
import scipy.signal

from tests.support import spoil
from tests.support.streams import assert_found, expected, faded, impaired, quick_plan, receive, sent


@pytest.mark.parametrize("extra", [-23, 23])
def test_a_clock_50_ppm_off_is_measured_and_followed(extra):
    plan = quick_plan()
    frames = sent(plan, range(60))
    ratio = 1 + extra / frames.shape[1]
    stretched = scipy.signal.resample(frames, frames.shape[1] + extra, axis=1)
    results = receive(plan, impaired(plan, stretched, cfo_hz=122e3, snr_db=40))
    assert_found(results, [(slot, start * ratio) for slot, start in expected(plan, range(60))], 122e3)
    np.testing.assert_allclose([result.clock_ppm for result in results], (ratio - 1) * 1e6, atol=0.3)
    assert results[-1].timing_offset == pytest.approx(extra * 59 / 60, abs=1)
    assert max(result.evm_percent for result in results) < 1.6


@pytest.mark.parametrize("sections", [{}, {"tdd": {"pattern": "DDDDU"}}], ids=["every slot", "one in five"])
def test_the_clock_is_followed_through_fading_past_the_prefix(sections):
    channel = {"model": "TDLC300", "doppler_hz": 100, "rx_antennas": 2, "snr_db": 10, "clock_ppm": -50}
    plan = quick_plan(channel=channel | {"delay_ns": 1e6 / 15.36}, **sections)
    results = receive(plan, faded(plan, range(160)))
    wanted = [(slot, start * (1 - 50e-6) + 1000) for slot, start in expected(plan, range(160))]
    assert_found(results, wanted, 0, plan.ofdm.short_cp / 2, 100)
    assert results[-1].clock_ppm == pytest.approx(-50, abs=2)


def test_fading_is_not_taken_for_a_clock_offset():
    plan = quick_plan(channel={"model": "TDLC300", "doppler_hz": 20, "snr_db": 20})
    results = receive(plan, faded(plan, range(100)))
    assert len(results) == 100
    assert all(np.isnan(result.clock_ppm) or result.clock_ppm == 0 for result in results)


@pytest.mark.parametrize("additional_position", [0, 1])
def test_a_drifting_oscillator_is_followed(additional_position):
    plan, hz_per_s = quick_plan(dmrs={"additional_position": additional_position}), 300
    samples = sent(plan, range(200))
    seconds = np.arange(samples.shape[1]) / plan.ofdm.sample_rate_hz
    results = receive(
        plan, impaired(plan, samples * np.exp(1j * np.pi * hz_per_s * seconds**2), cfo_hz=-50e3)
    )
    true_hz = [-50e3 + hz_per_s * seconds[result.start_sample] for result in results]
    assert_found(results, expected(plan, range(200)), true_hz, 0, 15)
    assert max(result.evm_percent for result in results) < 4.5


@pytest.mark.parametrize("seed", [5, 24, 34, 35])
def test_the_dmrs_alias_of_the_frequency_is_avoided_at_low_snr(seed):
    """Two DMRS nine symbols apart look the same 1556 Hz away."""
    channel = {"model": "TDLB100", "doppler_hz": 400, "rx_antennas": 2, "snr_db": -4.3, "cfo_hz": 700}
    plan = quick_plan(seed=seed, carrier={"scs_khz": 15, "prbs": 25}, channel=channel)
    assert_found(receive(plan, faded(plan, range(24))), expected(plan, range(24)), 700, 4, 300)


def test_noisy_prefixes_do_not_overrule_the_offset_that_the_payload_gave():
    """In this draw the first eight slots' prefixes lie nearer to the DMRS's alias, 3111 Hz up."""
    offsets = np.random.default_rng(115).uniform([0, -200e3, -50], [500e3, 200e3, 50]).tolist()
    channel = dict(zip(("delay_ns", "cfo_hz", "clock_ppm"), offsets, strict=True))
    plan = quick_plan(seed=115, channel=channel | {"model": "TDLA30", "doppler_hz": 10, "snr_db": 0})
    wanted = expected(plan, range(9, 19), 5394 - 9 * 7680)
    assert_found(receive(plan, faded(plan, range(9, 19))), wanted, channel["cfo_hz"], 3, 200)


def test_a_low_papr_lock_is_kept_through_deep_fades():
    """Its sequence, shifted by a few subcarriers and samples, fits as well as the true one."""
    channel = {"model": "TDLB100", "doppler_hz": 400, "snr_db": -5, "cfo_hz": 700}
    plan = quick_plan({"transform_precoding": True}, channel=channel)
    results = receive(plan, faded(plan, range(100)))
    assert len(results) > 90
    counts = [round(result.start_sample / 7680) for result in results]
    assert_found(results, expected(plan, counts), 700, 6, 400)


def test_the_receivers_dc_is_taken_out_and_the_signals_own_is_not():
    plan = quick_plan()
    samples = impaired(plan, sent(plan, range(24)), cfo_hz=11e3, snr_db=60)
    for offset in (0, 20 - 10j):
        assert max(result.evm_percent for result in receive(plan, samples + offset)[8:]) < (
            0.2 if not offset else 2
        )


def test_a_drifting_clock_is_undone_from_the_first_slot_with_one_dmrs():
    plan = quick_plan(dmrs={"additional_position": 0})
    x = spoil.padded(spoil.with_echo(sent(plan, range(16)), 4, -10))
    results = receive(plan, spoil.noisy(spoil.resampled(x, 1 + 2 / x.shape[1])))
    np.testing.assert_allclose([result.clock_ppm for result in results], 2e6 / x.shape[1], atol=1)
    assert max(result.evm_percent for result in results) < 1.5


@pytest.mark.parametrize("additional_position", [0, 1])
@pytest.mark.parametrize(("prbs", "other_hz"), [(6, 3000), (6, 300), (1, 3000)])
def test_a_ue_on_other_prbs_does_not_lend_its_cfo(prbs, other_hz, additional_position):
    plan = quick_plan({"prbs": prbs}, dmrs={"additional_position": additional_position})
    other, rate = quick_plan({"first_prb": 14, "prbs": 10}, seed=5), plan.ofdm.sample_rate_hz
    x = sent(plan, range(24)) + spoil.shifted(sent(other, range(24)), other_hz, rate)
    assert_found(receive(plan, spoil.noisy(spoil.shifted(x, 700, rate))), expected(plan, range(24)), 700)

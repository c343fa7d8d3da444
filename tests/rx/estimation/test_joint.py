"""The channel estimate against the loopback's true channel, the Wiener bound and despreading."""

import numpy as np
import pytest
from scipy.special import j0

from benchmarks.bound import wiener_bound_db
from ota.channel.profiles import delay_profile
from ota.channel.truth import Truth
from tests.support.loopback import make_plan
from tests.support.reception import decibels, error_powers, receive, sent_through

GROUPS = {
    "type1": ({"type": "type1"}, [0, 1]),
    "type1-double": ({"type": "type1", "length": 2}, [0, 1, 4, 5]),
    "type2": ({"type": "type2"}, [0, 1]),
    "etype1": ({"type": "etype1"}, [0, 1, 8, 9]),
    "etype2": ({"type": "etype2"}, [0, 1, 12, 13]),
}


def plan_for(group, channel, prbs=24, estimator="joint", every=1, **sections):
    dmrs, ports = GROUPS[group]
    return make_plan(
        {"rx_antennas": 4} | channel,
        ports,
        dmrs=dmrs | {"additional_position": 1},
        carrier={"prbs": prbs},
        receiver={"estimator": estimator, "decode": False},
        record={"channel_every": every},
        **sections,
    )


def joint_and_despread(slots, *arguments, **keywords):
    """Return the error power of each estimator on the same samples, [slot, port]."""
    plans = [plan_for(*arguments, estimator=name, **keywords) for name in ("joint", "despread")]
    samples = sent_through(plans[0], slots)
    return [error_powers(plan, receive(plan, samples)) for plan in plans]


def test_the_bound_equals_the_textbook_formula():
    plan = plan_for("type1", {"model": "TDLC300", "doppler_hz": 400, "snr_db": 10}, prbs=3)
    profile, k = delay_profile("TDLC300"), np.arange(36)
    in_frequency = (
        np.exp(-2j * np.pi * 30e3 * np.subtract.outer(k, k)[..., None] * profile.delays_s) @ profile.powers
    )
    apart = j0(2 * np.pi * 400 * 9 * (2048 + 144) / 2048 / 30e3)
    channel = np.kron(np.eye(2), np.kron([[1, apart], [apart, 1]], in_frequency))
    amplitude = plan.ues[0].dmrs_amplitude
    seen = np.hstack([np.kron(np.eye(2), amplitude * np.eye(36)[::2] * sign ** (k // 2)) for sign in (1, -1)])
    pilots = seen @ channel @ seen.T + Truth(plan).noise_power * np.eye(36)
    error = channel - channel @ seen.T @ np.linalg.solve(pilots, seen @ channel)
    expected = decibels(np.trace(error).real / len(error))
    assert wiener_bound_db(plan, with_self_interference=False) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize(
    ("model", "doppler_hz", "snr_db"), [("TDLA30", 10, 0), ("TDLB100", 400, 30), ("TDLC300", 100, 20)]
)
def test_after_40_slots_the_error_is_within_2_db_of_the_bound(group, model, doppler_hz, snr_db):
    plan = plan_for(group, {"model": model, "doppler_hz": doppler_hz, "snr_db": snr_db}, every=4)
    errors = error_powers(plan, receive(plan, sent_through(plan, 72))[40:])
    assert -1.5 < decibels(errors.mean()) - wiener_bound_db(plan) < 2


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize(("prbs", "model"), [(24, "TDLC300"), (4, "TDLC300"), (3, "TDLB100"), (2, "TDLA30")])
def test_a_lone_slot_is_estimated_no_worse_than_by_despreading(group, prbs, model):
    channel = {"model": model, "snr_db": 20, "doppler_hz": 100}
    # Three PRBs cut the last eType1 code in two: those are the orphan REs.
    drops = [joint_and_despread(1, group, channel, prbs, seed=seed, strict=False) for seed in range(2)]
    joint, despread = np.mean(drops, axis=(0, 2, 3))
    assert joint < despread


@pytest.mark.parametrize("group", GROUPS)
def test_on_one_prb_the_estimate_and_the_noise_stay_sound(group):
    arguments = group, {"model": "TDLA30", "snr_db": 20, "doppler_hz": 10}, 1
    joint, despread = joint_and_despread(12, *arguments, strict=False)
    assert joint.mean() < despread.mean()
    plan = plan_for(*arguments, strict=False)
    noise = np.mean([result.noise_power for result in receive(plan, sent_through(plan, 12))])
    assert abs(decibels(noise / Truth(plan).noise_power)) < 3


def test_ports_of_unlike_delay_and_power_each_beat_despreading():
    unlike = {"tx_delay_ns": [0, 900, 300, 600], "tx_gain_db": [0, -12, -6, 3]}
    joint, despread = joint_and_despread(10, "etype1", {"model": "TDLA30", "snr_db": 25} | unlike)
    assert (joint < despread / 4).all()


@pytest.mark.parametrize("change", [44, 85])
def test_the_slots_just_after_a_change_of_channel_beat_despreading(change):
    channels = {"model": "TDLA30", "snr_db": 30}, {"model": "TDLC300", "snr_db": 30}
    errors = []
    for estimator in "joint", "despread":
        before, after = (plan_for("type1", channel, estimator=estimator) for channel in channels)
        samples, cut = sent_through(after, change + 4), before.ofdm.slot_start(change)
        samples[:, :cut] = sent_through(before, change)[:, :cut]
        errors.append(error_powers(after, receive(before, samples)[change:]).mean(axis=1))
    assert len(errors[0]) == 4
    assert (errors[0] < errors[1] / 4).all()


def test_a_wide_carrier_is_estimated_in_segments_without_seams():
    plan = plan_for("type1", {"model": "TDLB100", "snr_db": 30, "rx_antennas": 2}, prbs=151)
    result = receive(plan, sent_through(plan, 4))[-1]
    true = Truth(plan).channel(result.slot, result.start_sample, result.cfo_hz, result.detail.dmrs_positions)
    by_prb = np.mean(np.abs(result.detail.h - true).reshape(-1, 151, 12) ** 2, axis=(0, 2))
    assert decibels(by_prb.max()) < -33


def test_a_dmrs_that_is_not_flat_is_weighted_by_its_power():
    plan = make_plan(
        {"model": "TDLA30", "snr_db": 35, "rx_antennas": 2},
        ue=[{"ports": [0], "prbs": 8, "transform_precoding": True, "pi2bpsk": True, "mcs": 0}],
        dmrs={"low_papr_r16": True},
        record={"channel_every": 1},
    )
    results = receive(plan, sent_through(plan, 4))
    assert decibels(error_powers(plan, results).max()) < -43
    assert abs(decibels(np.mean([each.noise_power for each in results]) / Truth(plan).noise_power)) < 1


def test_one_antenna_sounds_every_port_with_its_power_and_delay():
    channel = {"model": "TDLA30", "snr_db": 30, "rx_antennas": 1, "tx_delay_ns": [0, 200, 400, 600]}
    plan = plan_for("etype1", channel, prbs=52)
    results = receive(plan, sent_through(plan, 3))
    assert decibels(error_powers(plan, results).max()) < -33
    result = results[-1]
    assert np.isnan(result.evm_percent)
    true = Truth(plan).channel(result.slot, result.start_sample, result.cfo_hz, result.detail.dmrs_positions)
    np.testing.assert_allclose(
        result.port_power_db, decibels(np.mean(np.abs(true) ** 2, axis=(0, 2, 3))), atol=0.1
    )
    turns = np.sum(true[..., 1:] * true[..., :-1].conj(), axis=(0, 2, 3))
    np.testing.assert_allclose(result.port_delay_s, -np.angle(turns) / (2 * np.pi * 30e3), atol=5e-9)

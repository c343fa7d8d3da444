"""A run whose numbers disagree says so and names the cause, with decoding off; a clean one stays silent."""

import re

import numpy as np
import pytest

import ota
from ota.analysis import constellation_fit as fit
from ota.analysis.inspection import Inspection
from ota.nodes.run import carry_out
from ota.nr.modulation import constellation
from ota.pipeline.setup import load_plan, load_radio
from ota.results.folder import create_run_folder
from ota.results.writer import RunWriter
from tests.support import campaign, spoil
from tests.support.synthetic import slot_result, two_layers


def settings(mcs=19, table="qam64", ports=(0,), **sections):
    return {
        "carrier": {"prbs": 12, "frequency_hz": 3.6e9},
        "ue": [{"ports": list(ports), "mcs": mcs, "mcs_table": table}],
        "receiver": {"decode": False},
    } | sections


def received(told, sent=(), snr_db=40, ours=False, spoiled=lambda x: x):
    plan = ota.compile_plan(told, dict(sent) | ({} if ours else {"seed": 99}))
    samples = spoil.noisy(spoil.padded(spoiled(campaign.transmit(plan))), snr_db)
    return campaign.analyze(0.05 * samples, plan.ofdm.sample_rate_hz, 3.6e9, told)


def simulated(folder, experiment):
    return carry_out(
        load_plan(experiment, slots=20), load_radio("loopback"), folder, False, False, None
    ).run.summary


def kinds(summary):
    assert all(doubt["message"] in summary["warnings"] for doubt in summary["doubts"])
    return [doubt["kind"] for doubt in summary["doubts"]]


@pytest.mark.parametrize(("snr_db", "ours"), [(60, False), (27, False), (8, True)])
def test_a_clean_run_stays_silent(snr_db, ours):
    summary = received(settings(ports=(0, 1)), snr_db=snr_db, ours=ours)
    assert summary["warnings"] == summary["doubts"] == summary["port_faults"] == []


@pytest.mark.parametrize(
    ("told", "power_db", "snr_db", "ours", "within_db"),
    [
        (settings(4), 0, 40, False, 0.05),
        (settings(21, "qam256", (0, 1, 2)), 4.8, 40, False, 0.05),
        (settings(12), 2.4, 30, True, 0.1),
        (settings(19), 7, 15, True, 0.5),
    ],
)
def test_another_dmrs_power_is_named_with_its_value(told, power_db, snr_db, ours, within_db):
    summary = received(told, {"dmrs.power_db": power_db}, snr_db, ours)
    assert kinds(summary) == ["dmrs-power"]
    named = re.search(r"dmrs\.power_db = (-?\d+\.\d)", summary["warnings"][0])
    assert float(named[1]) == pytest.approx(power_db, abs=within_db)


def test_a_burst_does_not_hide_another_dmrs_power():
    def burst_in_slot_5(x):
        length = x.shape[1] // campaign.SLOTS
        return spoil.with_burst(x, 5 * length, length, 3)

    told = settings(12, record={"channel_every": 5})
    summary = received(told, {"dmrs.power_db": 4}, ours=True, spoiled=burst_in_slot_5)
    assert "dmrs.power_db = 4.0" in summary["doubts"][0]["message"]


def test_another_dmrs_power_is_named_when_the_ports_are_only_sounded():
    def one_antenna(x):
        return np.array([[1, 0.5j]]) @ x

    right, wrong = (
        received(settings(ports=(0, 2)), {"dmrs.power_db": db}, spoiled=one_antenna) for db in (3, 0)
    )
    assert right["evm_percent"] is None and (kinds(right), kinds(wrong)) == ([], ["dmrs-power"])
    assert float(re.search(r"= (-?\d\.\d)", wrong["warnings"][0])[1]) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize(
    "sent", [{"carrier.phase_compensation": False}, {"carrier.frequency_hz": 3.600009e9}]
)
def test_phase_compensation_that_does_not_fit_is_named(sent):
    summary = received(settings(limits={"max_cfo_hz": 1e6}), sent)
    assert "phase-compensation" in kinds(summary)
    assert "carrier.phase_compensation" in summary["warnings"][0]
    assert "doubts its own cfo_hz" in summary["limits_missed"][0]


def test_another_modulation_is_named():
    summary = received(settings(19), {"ue.0.mcs": 12})
    assert kinds(summary) == ["modulation"] and "is 16QAM" in summary["warnings"][0]


def test_an_evm_that_saturates_passes_no_limit_unless_the_symbols_are_known():
    told = settings(20, "qam256", limits={"max_evm_percent": 12})
    blind, known = (received(told, snr_db=20, ours=ours) for ours in (False, True))
    assert blind["evm_percent"] < 8 and known["evm_percent"] == pytest.approx(10, rel=0.05)
    assert kinds(blind) == ["nearest-point"] and "could not be checked" in blind["limits_missed"][0]
    assert "reads too low" in blind["advice"][0]
    assert known["warnings"] == known["limits_missed"] == []


@pytest.mark.parametrize("channel_every", [0, 20])
def test_a_fault_that_nothing_looks_for_is_caught(channel_every):
    def noise_on_symbol_7(x):
        ofdm = ota.compile_plan(settings()).ofdm
        slots = x.reshape(len(x), campaign.SLOTS, -1)
        body = slots[..., ofdm.body_starts[0, 7] :][..., : ofdm.fft_size]
        body += spoil.white(body.shape, -20)
        return x

    told = settings(limits={"min_sinr_db": 35}, record={"channel_every": channel_every})
    summary = received(told, ours=True, spoiled=noise_on_symbol_7)
    assert summary["ports"][0]["sinr_db"] > 38 > 32 > summary["ports"][0]["measured_sinr_db"]
    assert kinds(summary) == ["sinr"] and "doubts its own sinr_db" in summary["limits_missed"][0]


def test_fast_fading_is_blamed_on_the_channel_keys(tmp_path):
    channel = {"model": "TDLA30", "doppler_hz": 1500, "rx_antennas": 2, "snr_db": 40}
    summary = simulated(tmp_path, settings(channel=channel))
    assert kinds(summary)[0] == "sinr" and "channel.doppler_hz" in summary["warnings"][0]


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_the_nearest_point_is_that_of_a_full_search_and_reads_true_until_it_saturates(order):
    points, half = constellation(order), fit.half_spacing(order)
    sent = np.random.default_rng(order).choice(points, 4000)
    for evm, reads_true in (0.5 * half, True), (1.2 * half, False):
        values = sent + spoil.white(sent.shape, 20 * np.log10(evm))
        searched = points[np.abs(values[:, None] - points).argmin(axis=1)]
        assert np.allclose(fit.nearest(values, order), searched)
        error = fit.error_power(values, order)
        assert fit.is_resolved(error, order) == (error > 0.9 * evm**2) == reads_true


@pytest.mark.parametrize(
    ("residual_db", "isi_db", "words"),
    [
        (2, -40, None),
        (9, -40, "9.0 dB above the noise"),
        (0, -18, "port 1 has paths beyond the cyclic prefix of 2,344 ns"),
    ],
)
def test_the_estimators_fit_is_judged_by_most_slots(tmp_path, residual_db, isi_db, words):
    plan = two_layers()
    writer = RunWriter(create_run_folder(tmp_path, ""), plan, "bench", inspector=Inspection(plan))
    writer.add(slot_result(plan, residual_db=30, port_isi_db=np.array([np.nan, 0])))
    for count in range(1, 300):
        writer.add(slot_result(plan, count, residual_db=residual_db, port_isi_db=np.array([np.nan, isi_db])))
    summary = writer.close(0)
    assert [words in warning for warning in summary["warnings"]] == [True] * bool(words)
    assert kinds(summary) == ["residual"] * (residual_db > 3)

"""The TS 38.104 rows, and the SNR scale that their margins stand on."""

import json
from functools import cache

import numpy as np
import pytest

from ota.experiment.loader import load_experiment
from ota.pipeline.link import run_link
from ota.plan.compile import compile_plan
from ota.radio.loopback import Loopback
from ota.studies.link import measure_link
from ota.studies.loader import load_sweep
from ota.studies.points import Options, expand
from ota.studies.schema import StopSection
from ota.tx.transmitter import Transmitter

FOUR_LAYERS = "8.2.1.2-1/4x4/G-FR1-A3-39"
DFT_SPREAD = "8.2.2.2-2/1x2/G-FR1-A3-32"


@cache
def rows():
    parts = expand(load_sweep("conformance"), Options())
    return {point.design: point.task for part in parts for point in part.points}


def plan_of(row, **channel):
    overrides = {f"channel.{key}": value for key, value in channel.items()}
    return compile_plan(load_experiment(rows()[row].experiment, overrides))


def throughput(row, below_db, slots):
    plan = plan_of(row, snr_db=rows()[row].experiment.channel.snr_db - below_db)
    return measure_link(plan, StopSection(slots=slots, drop_slots=slots)).values["throughput_fraction"]


def test_rows_are_those_of_the_standard(tabulated):
    requirements = json.loads((tabulated / "standard/conformance.json").read_text())["requirements"]
    assert sorted(rows()) == sorted(required["id"] for required in requirements)
    for required in requirements:
        plan, frc = plan_of(required["id"]), required["frc_params"]
        (grant,), channel = plan.slots[0], plan.experiment.channel
        (codeword,) = grant.layout.codewords
        assert (codeword.transport.size, codeword.transport.coded_bits) == (frc["tbs"], frc["coded_bits"])
        assert (plan.ofdm.scs_khz, plan.ofdm.prbs) == (required["scs_khz"], frc["n_prb"])
        assert (plan.antennas, channel.rx_antennas) == (required["n_tx"], required["n_rx"])
        assert (f"{channel.model}-{channel.doppler_hz:g}", channel.snr_db) == (
            required["channel"],
            required["snr_db"],
        )
        assert [layer.port for layer in plan.layers] == required["dmrs"]["ports"]
        assert list(grant.layout.dmrs_symbols) == required["dmrs"]["symbols"]
        assert grant.ue.transform_precoding == required["transform_precoding"]
        assert plan.experiment.receiver.harq_transmissions == required["harq"]["max_transmissions"]
        assert rows()[required["id"]].throughput_target == required["throughput_fraction"]
        assert not plan.non_standard


@pytest.mark.parametrize("name", [DFT_SPREAD, "8.2.15.2-1/2x2/G-FR1-A4-22", "8.2.1.2-4/4x4/G-FR1-A7-3"])
def test_a_row_is_met_with_a_decibel_to_spare(name):
    assert throughput(name, below_db=1, slots=400) >= 0.7


def test_a_row_is_missed_far_below_its_snr():
    assert 0.2 < throughput("8.2.1.2-4/1x2/G-FR1-A4-11", below_db=8, slots=200) < 0.6


def received(plan, frames):
    radio, frame, blocks = Loopback(plan), Transmitter(plan).frame(), []
    for _ in range(frames):
        radio.send(frame)
        blocks += [block.samples for block in iter(radio.receive, None)]
    return np.concatenate(blocks, axis=1)


@pytest.mark.parametrize(
    ("row", "model", "frames", "tolerance_db"),
    [
        (DFT_SPREAD, "AWGN", 1, 0.05),
        (FOUR_LAYERS, "AWGN", 1, 0.05),
        (FOUR_LAYERS, "TDLB100", 20, 0.2),
    ],
)
def test_snr_is_signal_energy_over_noise_energy_in_the_band_on_each_antenna(row, model, frames, tolerance_db):
    plan = plan_of(row, model=model, doppler_hz=400 * (model != "AWGN"), snr_db=3)
    signal = received(plan_of(row, model=model, doppler_hz=400 * (model != "AWGN"), snr_db=200), frames)
    noise = np.fft.fft(received(plan, frames) - signal, norm="ortho")
    in_band = abs(np.fft.fftfreq(noise.shape[1])) < plan.ofdm.subcarriers / plan.ofdm.fft_size / 2
    snr = np.sum(abs(signal) ** 2, dtype=float) / np.sum(abs(noise[:, in_band]) ** 2, dtype=float)
    assert 10 * np.log10(snr) == pytest.approx(3, abs=tolerance_db)


def awgn_results(snr_db, slots):
    experiment = {
        "dmrs": {"cdm_groups_without_data": 2},
        "ue": [{"ports": [0], "mcs": 7}],
        "channel": {"model": "AWGN", "rx_antennas": 1, "snr_db": snr_db},
    }
    plan = compile_plan(load_experiment(experiment))
    results = [result for result, _ in run_link(plan, Loopback(plan), slots)]
    assert len(results) == slots
    return results


def test_evm_in_awgn_is_what_the_snr_says():
    evm_db = 10 * np.log10(np.mean([(result.evm_percent / 100) ** 2 for result in awgn_results(15, 40)]))
    assert -15.1 < evm_db < -14.7


@pytest.mark.parametrize(("above_capacity_db", "low", "high"), [(0, 0, 0), (1.6, 0.95, 1)])
def test_blocks_in_awgn_pass_near_capacity_and_never_at_it(above_capacity_db, low, high):
    size, elements = 3624, 24 * 144
    # What QPSK carries at an SNR is twice the mutual information of one Gaussian ratio.
    snrs_db, (nodes, weights) = np.arange(-3, 3, 0.01), np.polynomial.hermite_e.hermegauss(60)
    means = 2 * 10 ** (snrs_db[:, None] / 10)
    capacity = (
        2 - 2 * np.logaddexp2(0, -(means + np.sqrt(2 * means) * nodes) / np.log(2)) @ weights / weights.sum()
    )
    limit_db = np.interp(size / elements, capacity, snrs_db)
    blocks = [result.blocks[0] for result in awgn_results(limit_db + above_capacity_db, 40)]
    assert {block.size for block in blocks} == {size}
    assert low <= np.mean([block.crc_ok for block in blocks]) <= high

"""Estimators and equalizers as plain functions: the shipped ones, and a user's."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ota
from ota.pipeline.link import run_link
from ota.radio.loopback import Loopback
from ota.rx.equalization.zf import zf
from ota.rx.estimation.despread import despread
from ota.rx.estimation.ls import ls
from tests.support.reception import sent_through

SMALL = {"carrier": {"prbs": 6}, "ue": [{"ports": [0, 1]}], "channel": {"model": "AWGN"}}
PAIRED = {
    "link": "downlink",
    "strict": False,
    "ue": [{"ports": [0], "mcs": 16}, {"ports": [0], "dmrs": {"scrambling_ids": [77, 77]}}],
    "channel": {"model": "TDLA30", "rx_antennas": 4, "snr_db": 30},
    "receiver": {"ue": 0},
}
PRESETS = ["demo", "dft-s-ofdm", "downlink", "two-trps", "ul-4layer"]


def scored(experiment, slots=8, **keys):
    plan = ota.compile_plan(experiment, {key.replace("__", "."): value for key, value in keys.items()})
    pairs = list(run_link(plan, Loopback(plan), slots))
    assert len(pairs) == slots
    return [result for result, _ in pairs], [nmse for _, nmse in pairs if nmse]


def measured_db(results):
    return -10 * np.log10(np.mean([(result.evm_percent / 100) ** 2 for result in results]))


def predicted_db(results):
    return -10 * np.log10(np.mean([10 ** (-result.port_sinr_db / 10) for result in results]))


def receive(plan, **blocks):
    receiver = ota.Receiver(plan, **blocks)
    return receiver.push(sent_through(plan, 3)) + receiver.flush()


@pytest.mark.parametrize("preset", PRESETS)
def test_the_mmse_block_gives_what_the_fused_kernel_does(preset):
    plan = ota.compile_plan(preset)
    for fused, plain in zip(receive(plan), receive(plan, equalizer=ota.mmse), strict=True):
        assert plain.port_evm_percent == pytest.approx(fused.port_evm_percent, rel=0.02)
        assert plain.port_sinr_db == pytest.approx(fused.port_sinr_db, abs=0.2)
        assert [block.sha256 for block in plain.blocks] == [block.sha256 for block in fused.blocks]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_slot_holds_what_the_transmitter_sent(preset):
    plan, seen = ota.compile_plan(preset), []
    receive(plan, estimator=lambda slot: seen.append(slot) or ls(slot))
    for slot in seen[:2]:
        dmrs, ptrs = ota.Transmitter(plan).reference_signals(slot.slot)
        assert np.allclose(slot.dmrs, dmrs, atol=1e-5) and slot.layers == plan.received_layers
        assert np.allclose(slot.ptrs, ptrs * (preset != "dft-s-ofdm"), atol=1e-5)
        assert slot.data.any() and not (slot.data & ((slot.dmrs != 0) | (slot.ptrs != 0))).any()
    assert len(seen) >= 2


def test_in_fading_ideal_beats_joint_beats_despread_beats_ls():
    experiment = {"channel": {"model": "TDLB100", "rx_antennas": 2, "snr_db": 12, "doppler_hz": 100}}
    names = "ideal", "joint", "despread", "ls"
    sinrs = [measured_db(scored(experiment, 12, receiver__estimator=name)[0]) for name in names]
    assert (np.diff(sinrs) < -0.05).all(), sinrs


@pytest.mark.parametrize("preset", PRESETS)
def test_ideal_is_the_true_channel_whatever_the_offsets(preset):
    keys = {"channel__clock_ppm": 20, "channel__delay_ns": 41_017, "record__channel_every": 5}
    results, nmse = scored(preset, 11, receiver__estimator="ideal", **keys)
    assert all(error.sum() < 1e-5 * energy.sum() for error, energy in nmse)
    assert measured_db(results) > measured_db(scored(preset, 11, **keys)[0])


@pytest.mark.parametrize("estimator", ["ls", "despread"])
@pytest.mark.parametrize("model", ["TDLA30", "TDLC300"])
def test_a_simple_estimator_predicts_its_own_sinr(estimator, model):
    experiment = {"dmrs": {"type": "etype1"}, "ue": [{"ports": [0, 1, 8, 9]}]}
    results, _ = scored(
        experiment, receiver__estimator=estimator, channel__model=model, channel__rx_antennas=8
    )
    assert predicted_db(results) == pytest.approx(measured_db(results), abs=2)


def test_despreading_removes_a_timing_error():
    plan, seen = ota.compile_plan(SMALL, {"channel.snr_db": 60}), []
    receive(plan, estimator=lambda slot: seen.append(slot) or ls(slot))
    ramp = np.exp(2j * np.pi * 0.01 * np.arange(72))
    late = replace(seen[0], grid=seen[0].grid * ramp)
    wanted = ls(seen[0]).h * ramp
    assert np.abs(despread(late).h - wanted).max() < 0.01 < 0.05 < np.abs(ls(late).h - wanted).max()


def test_irc_rejects_a_layer_on_another_scrambling_id():
    assert measured_db(scored(PAIRED, 20)[0]) < 12
    results, _ = scored(PAIRED, 20, receiver__equalizer="irc")
    assert measured_db(results) > 24 and all(block.crc_ok for result in results for block in result.blocks)
    assert predicted_db(results) == pytest.approx(measured_db(results), abs=2)


@pytest.mark.parametrize(
    "keys",
    [{}, {"ue__prbs": 5, "ue__first_prb": 3, "dmrs__cdm_groups_without_data": 1}],
    ids=["whole", "part"],
)
def test_irc_loses_next_to_nothing_without_an_interferer(keys):
    results = [scored("ul-2layer", receiver__equalizer=name, **keys)[0] for name in ("mmse", "irc")]
    assert measured_db(results[1]) > measured_db(results[0]) - 0.2


@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(0, 3))
def test_the_equalizers_are_the_textbook_ones(seed, layers, spare):
    rng, rx = np.random.default_rng(seed), layers + spare
    h, y = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in [(rx, layers, 1, 1), (rx, 1, 1)])
    noise = rng.uniform(0.1, 1, rx)
    slot = ota.ReceivedSlot(0, (None,) * layers, y, *[None] * 7)
    white, heard = h[..., 0, 0] / np.sqrt(noise)[:, None], y[:, 0, 0] / np.sqrt(noise)
    for equalizer, loading in ((zf, 0), (ota.mmse, 1)):
        weights = np.linalg.solve(white.conj().T @ white + loading * np.eye(layers), white.conj().T)
        weights /= np.diag(weights @ white)[:, None]
        variance = (abs(weights) ** 2).sum(axis=1) + (abs(weights @ white - np.eye(layers)) ** 2).sum(axis=1)
        symbols, reported = equalizer(slot, ota.ChannelEstimate(h, noise))
        assert symbols.ravel() == pytest.approx(weights @ heard, rel=2e-3)
        assert reported.ravel() == pytest.approx(variance, rel=2e-3)


def test_ptrs_and_harq_serve_any_estimator():
    keys = {"receiver__estimator": "ls", "ue__ptrs__time_density": 1, "channel__phase_noise_hz": 150}
    with_ptrs, without = (
        scored(SMALL, receiver__use_ptrs=use, carrier__prbs=24, **keys)[0] for use in (True, False)
    )
    assert measured_db(with_ptrs) > measured_db(without) + 2
    keys = {"receiver__harq_transmissions": 4, "channel__snr_db": 9, "ue__mcs": 20}
    blocks = [
        block for result in scored(SMALL, 60, receiver__estimator="ls", **keys)[0] for block in result.blocks
    ]
    assert not blocks[0].crc_ok and any(block.crc_ok and block.transmission for block in blocks)


def test_too_few_antennas_are_sounded_by_the_users_estimator():
    def doubled(slot):
        return ota.ChannelEstimate(2 * ls(slot).h, 0.5)

    plan = ota.compile_plan(SMALL, {"channel.model": "TDLA30", "channel.rx_antennas": 1})
    joint, own = receive(plan)[0], receive(plan, estimator=doubled)[0]
    assert own.port_power_db == pytest.approx(joint.port_power_db + 6.02, abs=0.3) and own.noise_power == 0.5


def test_a_block_may_overwrite_its_slot():
    def vandal(slot):
        estimate = ls(slot)
        slot.grid[:], slot.dmrs[:], slot.data[:] = 0, 0, False
        return estimate

    plan = ota.compile_plan(SMALL)
    assert receive(plan, estimator=vandal)[-1].evm_percent == receive(plan, estimator="ls")[-1].evm_percent


@pytest.mark.parametrize(
    ("kind", "block", "words"),
    [
        ("estimator", lambda slot: 1 / 0, r"failed in slot 0 with ZeroDivisionError at test_blocks.py, line"),
        ("estimator", lambda slot: slot.grid, r"returned a ndarray.*ChannelEstimate.*\(2, 2, 14, 72\)"),
        ("estimator", lambda slot: ota.ChannelEstimate(slot.grid, 1), r"\(2, 14, 72\).*\(2, 2, 14, 72\)"),
        (
            "estimator",
            lambda slot: ota.ChannelEstimate(ls(slot).h * np.nan, 1),
            "h a value that is not finite",
        ),
        ("estimator", lambda slot: ota.ChannelEstimate(ls(slot).h, [1, 1, 1]), r"noise_variance.*\(2,\)"),
        ("estimator", lambda slot: ota.ChannelEstimate(ls(slot).h, -1), "negative"),
        ("estimator", lambda slot: ota.ChannelEstimate(ls(slot).h, "low"), "not numbers"),
        ("estimator", lambda slot: ota.ChannelEstimate([[1], [1, 2]], 1), "not numbers"),
        ("estimator", lambda slot: ota.ChannelEstimate(ls(slot).h, 1, np.ones(5)), r"error_variance.*14, 72"),
        ("equalizer", lambda slot, estimate: slot.grid[0], r"\(symbols, noise_variance\).*\(2, 14, 72\)"),
        (
            "equalizer",
            lambda slot, estimate: (slot.grid[0], 1),
            r"symbols the shape \(14, 72\).*\(2, 14, 72\)",
        ),
    ],
)
def test_a_faulty_block_is_named(kind, block, words):
    with pytest.raises(ota.RunError, match=f'The {kind} "<lambda>".*{words}'):
        receive(ota.compile_plan(SMALL), **{kind: block})


def test_the_receiver_cannot_be_ideal_by_itself():
    with pytest.raises(ota.InputError, match="loopback"):
        ota.Receiver(ota.compile_plan(SMALL, {"receiver.estimator": "ideal"}))

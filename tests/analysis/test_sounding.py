"""Sounding on channels that the loopback did not make."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ota.analysis.sounding.figures import sound
from ota.errors import InputError
from ota.experiment.sounding import SoundingSection
from ota.pipeline.setup import load_plan
from ota.radio.base import Block, RadioStatus
from ota.radio.hardware.levels import dac_scale
from ota.results.export import export
from ota.tx.transmitter import Transmitter
from tests.pipeline.test_any_valid_experiment import experiments
from tests.support import air
from tests.support.loopback import through
from tests.support.plans import plan_of

WAVELENGTH_M = 299792458 / 2.44e9


def sounding_plan(ue=None, every=1, **sections):
    common = {
        "dmrs": {"additional_position": 1},
        "receiver": {"decode": False},
        "record": {"channel_every": every},
    }
    return plan_of(
        ue or {"ports": [0]}, **common | {"carrier": {"prbs": 24, "frequency_hz": 2.44e9}} | sections
    )


def sounded(folder, taps, slots=8, noise_db=-30, **sections):
    plan = sounding_plan(**sections)
    return sound(air.stored(folder, plan, air.propagate(plan, taps, slots, noise_db, cfo_hz=2345)))


def notes(sounding):
    return " ".join(sounding.limits)


@pytest.mark.parametrize(
    "ue", [{"prbs": 12}, {"prbs": 4, "first_prb": 17}, {"precoding": {"matrix": [[0.5]]}}]
)
def test_path_gain_does_not_move_with_the_allocation_the_precoder_or_the_gains(ue, tmp_path):
    plan = sounding_plan(ue)
    scale = dac_scale(Transmitter(plan).frame(), -15)[0]
    status = RadioStatus(settings={"tx_scale": scale, "tx_gain_db": -20.0, "rx_gain_db": 35})
    received = air.propagate(plan, [air.fixed(40, scale * 10 ** ((-20 - 30 + 35) / 20))], 8, -60)
    port = sound(air.stored(tmp_path / "run", plan, received, status, {"rx_full_scale_dbm": 10})).ports[0]
    assert port["path_gain_db"] == pytest.approx(-30, abs=0.05)
    assert port["power_dbm"] == pytest.approx(-15 - 20 - 30 + 10, abs=0.15)


@pytest.mark.parametrize(
    ("echoes", "noise_db"),
    [({100: 0}, -30), ({60: -3}, -35), ({400: -6, 1100: -12}, -20), ({1500: -25}, -30), ({-300: -10}, -15)],
)
def test_the_delay_spread_of_fixed_paths_even_within_the_resolution(echoes, noise_db, tmp_path):
    taps = [
        air.fixed(0, 1),
        *(air.fixed(delay, 10 ** (db / 20) * np.exp(1j * delay)) for delay, db in echoes.items()),
    ]
    port = sounded(tmp_path / "run", taps, noise_db=noise_db).ports[0]
    assert port["delay_spread_ns"] == pytest.approx(air.spread_ns(taps), rel=0.1)
    assert port["doppler_hz"] < 20
    if echoes == {100: 0}:  # |cos(pi f 100 ns)| falls to a half at 3.33 MHz.
        assert port["coherence_bandwidth_hz"] == pytest.approx(3.33e6, rel=0.1)


@pytest.mark.parametrize(
    ("k_db", "sections"), [(None, {}), (8, {"tdd": {"pattern": "DU"}}), (None, {"every": 10})]
)
def test_the_figures_of_a_fading_channel(k_db, sections, tmp_path):
    factor = 0 if k_db is None else 10 ** (k_db / 10)
    taps = air.exponential(np.random.default_rng(3), 200, 250, 1 / (1 + factor), rx=2)
    taps += [air.fixed(0, np.sqrt(factor / (1 + factor)) * np.array([[1], [1j]]), 100)] * (factor > 0)
    sounding = sounded(tmp_path / "run", taps, 160, -25, **sections)
    port = sounding.ports[0]
    assert port["delay_spread_ns"] == pytest.approx(air.spread_ns(taps), rel=0.15)
    assert port["doppler_hz"] == pytest.approx(250, rel=0.15)
    assert ("classical spectrum" in notes(sounding)) == ("every" in sections)
    if factor:
        assert 10 ** (port["k_factor_db"] / 10) == pytest.approx(factor, rel=0.15)
    else:
        assert port["k_factor_db"] is None or "hard to tell from Rayleigh" in notes(sounding)


def test_two_moving_paths_show_half_their_difference_in_shift(tmp_path):
    sounding = sounded(tmp_path / "run", [air.fixed(0, 1, 90), air.fixed(500, 0.5, -50)], 60)
    assert sounding.ports[0]["doppler_hz"] == pytest.approx(70, rel=0.05)
    curves = sounding.curves()
    assert curves["shift_hz"][curves["doppler_spectrum"][0].argmax()] == pytest.approx(70, abs=10)
    assert curves["delay_ns"][curves["delay_profile"][0].argmax()] == pytest.approx(-100, abs=20)


def test_clock_drift_phase_noise_and_pauses_are_no_part_of_the_channel(tmp_path):
    from scipy.signal import resample

    plan, taps = sounding_plan(), [air.fixed(0, 1), air.fixed(200, 0.4)]
    received = air.propagate(plan, taps, 90, cfo_hz=700)[:, :680_000]
    received = resample(received, 680_020, axis=1)
    walk = np.cumsum(np.random.default_rng(0).standard_normal(received.shape[1])) * 1e-3
    received = (received * np.exp(1j * walk)).astype(np.complex64)
    blocks = [Block(received[:, :300_000], 0, True), Block(received[:, 345_678:], 300_000, True)]
    port = sound(air.stored(tmp_path / "run", plan, blocks)).ports[0]
    assert port["delay_spread_ns"] == pytest.approx(air.spread_ns(taps), rel=0.05)
    assert port["doppler_hz"] < 5


@pytest.mark.parametrize(
    "ue",
    [
        {"transform_precoding": True, "pi2bpsk": True, "shaping": True},
        {"prbs": 12, "frequency_hopping": "inter-slot"},
        {"prb_set": [*range(3), *range(8, 24)]},
    ],
)
def test_shaping_hops_and_gaps_are_no_echoes(ue, tmp_path):
    taps = [air.fixed(0, 1), air.fixed(600, 0.5)]
    port = sounded(tmp_path / "run", taps, 16, ue=ue).ports[0]
    assert port["delay_spread_ns"] == pytest.approx(air.spread_ns(taps), rel=0.05)
    assert port["doppler_hz"] < 20


def test_singular_values_and_capacity(tmp_path):
    rng = np.random.default_rng(1)
    left, right = (
        np.linalg.qr(rng.standard_normal((n, 2)) + 1j * rng.standard_normal((n, 2)))[0] for n in (3, 2)
    )
    ue = {"ports": [0, 1], "precoding": {"antenna_ports": 2, "tpmi": 1}}
    sounding = sounded(tmp_path / "run", [air.fixed(0, left * [2, 0.3] @ right)], ue=ue)
    assert np.sqrt(sounding.eigenvalues.mean(axis=0)) == pytest.approx([2, 0.3], rel=0.02)
    assert sounding.capacity_bits == pytest.approx(np.log2((1 + 4 * 500) * (1 + 0.09 * 500)), rel=0.03)
    at_20_db = 1 + 100 * 3 * np.array([4, 0.09]) / 4.09
    assert sounding.normalized_capacity_bits == pytest.approx(np.log2(at_20_db).sum(), rel=0.01)


@pytest.mark.parametrize(
    ("places", "azimuth", "other"),
    [
        ([0, 0.5j, 1j, 1.5j], -37.3, 25),
        ([0, 0.5j, 1j, 1.5j], 61, -10),
        (0.45 * np.exp(2j * np.pi * np.arange(6) / 6), 152, 20),
    ],
)
def test_the_angle_of_the_strongest_path_beside_reflections(places, azimuth, other, tmp_path):
    places = np.array(places)
    chains = np.linspace(0, 200, len(places))

    def wave(degrees):
        return np.exp(
            2j * np.pi * (places * np.exp(-1j * np.radians(degrees))).real + 1j * np.radians(chains)
        )[:, None]

    taps = [air.fixed(0, wave(azimuth)), air.fixed(20, 0.4j * wave(other)), air.fixed(400, 0.6 * wave(-70))]
    array = {
        "antennas_m": [[p.real * WAVELENGTH_M, p.imag * WAVELENGTH_M] for p in places],
        "rx_phase_deg": chains,
    }
    sounding = sounded(tmp_path / "run", taps, noise_db=-20, sounding=array)
    assert sounding.ports[0]["angle_deg"] == pytest.approx(azimuth, abs=1)
    assert "angle" not in notes(sounding)


def test_what_limits_a_figure_is_said(tmp_path):
    plan = sounding_plan()
    run = air.stored(tmp_path / "run", plan, air.propagate(plan, [air.fixed(0, [[1], [1]])], 8, noise_db=0))
    said = notes(sound(run, SoundingSection(antennas_m=[[0, 0], [0, 1.5 * WAVELENGTH_M]])))
    for words in (
        "Noise hides paths",
        "Under 5 dB",
        "level is unknown",
        "not resolved in 4 ms",
        "cannot tell this angle",
        "equal phase",
    ):
        assert words in said


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=8)
@given(experiments(), st.sampled_from([1, 3]), st.sampled_from([2, 9]))
def test_any_experiment_is_sounded_and_exported(tmp_path_factory, experiment, every, slots):
    try:
        plan = load_plan(experiment, {"record.channel_every": every, "receiver.decode": False})
    except InputError:
        assume(False)
    sender, folder = Transmitter(plan), tmp_path_factory.mktemp("any")
    sent = np.concatenate([sender.samples(slot % len(plan.slots)) for slot in range(slots)], axis=1)
    run = air.stored(folder / "run", plan, through(plan, sent))
    assume(run.summary["slots_received"])
    summary = sound(run).summary(run)
    assert all(value is None or np.isfinite(value) for port in sound(run).ports for value in port.values())
    assert all(port["path_gain_db"] is not None for port in summary["ports"] if port["power_db"] is not None)
    export(run, folder / "h.h5", True, sound(run).curves)

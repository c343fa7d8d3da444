import json

import numpy as np
import pytest
from scipy.special import j0

from ota.channel.fading import Fading
from ota.channel.profiles import array_correlation, delay_profile
from ota.channel.scene import Scene
from tests.support.loopback import make_plan


def rms_delay(profile):
    mean = profile.powers @ profile.delays_s
    return np.sqrt(profile.powers @ (profile.delays_s - mean) ** 2)


def test_fixed_profiles_equal_the_standard(tabulated):
    tables = json.loads((tabulated / "standard" / "conformance.json").read_text())["delay_profiles"]
    for model, table in tables.items():
        profile = delay_profile(model)
        assert profile.delays_s * 1e9 == pytest.approx(table["delays_ns"])
        assert 10 * np.log10(profile.powers / profile.powers.max()) == pytest.approx(table["powers_db"])
        assert profile.powers.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "taps"), [("TDL-A", 23), ("TDL-B", 23), ("TDL-C", 24), ("TDL-D", 13), ("TDL-E", 14)]
)
def test_scalable_profiles_have_the_delay_spread_asked_for(model, taps):
    profile = delay_profile(model, 300)
    assert len(profile.powers) == taps
    assert rms_delay(profile) == pytest.approx(300e-9, rel=0.007 if model == "TDL-D" else 0.001)


def in_turn(gains, times):
    return np.concatenate([gains(some) for some in np.array_split(times, len(times) // 20)])


def fading(model, doppler_hz, antennas=4):
    return Fading(delay_profile(model), doppler_hz, np.eye(antennas), np.eye(antennas), seed=1, ue=0)


def test_each_tap_of_one_long_run_is_rayleigh_with_its_power():
    gains = in_turn(fading("TDLC300", 100, antennas=2).gains, np.arange(8000) * 3.7e-3)
    power = np.abs(gains) ** 2 / delay_profile("TDLC300").powers
    assert power.mean(axis=0) == pytest.approx(1, abs=0.12)
    for level in 0.01, 0.1, 1, 4:
        assert np.mean(power < level) == pytest.approx(1 - np.exp(-level), rel=0.06)
    assert np.abs(np.corrcoef(gains.reshape(8000, -1).T) - np.eye(48)).max() < 0.1


def test_autocorrelation_is_the_bessel_function():
    step_s, doppler_hz = 1 / 4000, 400
    gains = in_turn(fading("TDLB100", doppler_hz).gains, np.arange(4000) * step_s)
    for lag in range(1, 21):
        measured = np.mean(gains[lag:] * gains[:-lag].conj()) / np.mean(np.abs(gains) ** 2)
        assert measured == pytest.approx(j0(2 * np.pi * doppler_hz * lag * step_s), abs=0.025)


@pytest.mark.parametrize(("model", "k_factor_db"), [("TDL-D", 13.3), ("TDL-E", 22)])
def test_the_direct_path_has_its_k_factor_and_shift(model, k_factor_db):
    times = np.arange(3000) * 1.3e-3
    first = in_turn(fading(model, 100).gains, times)[..., 0] * np.exp(-2j * np.pi * 70 * times)[:, None, None]
    ratio = np.mean(np.abs(first.mean(axis=0)) ** 2) / first.var(axis=0).mean()
    assert 10 * np.log10(ratio) == pytest.approx(k_factor_db, abs=0.2)


def test_gains_can_be_asked_for_in_any_order():
    times = np.array([0.01, 3.0, 0.5, 0.08])
    source = fading("TDLA30", 100)
    apart = np.concatenate([source.gains(times[i : i + 1]) for i in range(4)])
    np.testing.assert_allclose(apart, fading("TDLA30", 100).gains(times), atol=1e-5)


def test_array_correlation_has_the_exponents_of_the_standard():
    assert array_correlation(4, 0.9)[0] == pytest.approx([1, 0.9884, 0.9542, 0.9], abs=1e-4)
    assert np.array_equal(array_correlation(3, 0), np.eye(3))


@pytest.mark.parametrize(("link", "at_tx", "at_rx"), [("uplink", 0.3, 0.9), ("downlink", 0.9, 0.3)])
def test_medium_correlation_is_high_at_the_base_station(link, at_tx, at_rx):
    plan = make_plan(
        {"model": "TDLB100", "doppler_hz": 400, "correlation": "medium"}, ports=(0, 1), link=link
    )
    links = in_turn(Scene(plan).gains, np.arange(3000) * 15360.0).transpose(1, 2, 0, 3).reshape(4, -1)
    expected = np.kron([[1, at_tx], [at_tx, 1]], [[1, at_rx], [at_rx, 1]])
    assert np.abs(np.corrcoef(links) - expected).max() < 0.03


def test_designs_and_array_sizes_share_their_fading():
    channel, moments = {"model": "TDLC300", "doppler_hz": 100}, np.array([0.0, 5e6])
    small = Scene(make_plan(channel, ports=(0, 1))).gains(moments)
    large = Scene(make_plan(channel, ports=(0, 1, 8, 9), dmrs={"type": "etype1"})).gains(moments)
    np.testing.assert_allclose(large[:, :2, :2], small, atol=1e-5)
    assert not np.allclose(Scene(make_plan(channel, ports=(0, 1), seed=2)).gains(moments), small, atol=0.1)

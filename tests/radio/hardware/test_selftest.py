"""Each fault is injected into an emulator, and must fail its own step."""

import json
import re

import numpy as np
import pytest

from ota.pipeline.selftest import run as steps
from ota.radio.profile import load_profile
from tests.support.ad936x import TRUE_XO_HZ
from tests.support.radios import assert_muted

pytestmark = pytest.mark.usefixtures("soapy")
B210 = "driver=otatest,serial=1,loss=96,wiring=cables"
TWO_N310 = "driver=otatest,addr0=a,addr1=b"
NARROW = {"carrier.prbs": 6, "carrier.sample_rate_hz": 1.92e6}
ONE_EACH = {"tx_channels": [0, 4], "rx_channels": [0, 4]}


@pytest.fixture
def selftest(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "write_report", lambda *_: None)
    monkeypatch.setattr("ota.radio.soapy.setup._LOCK_WAIT_S", 0.05)

    def run(name, **keys):
        keys = {"lead_time_s": 0.001} | keys if load_profile(name).driver == "soapy" else keys
        overrides = NARROW | {f"radio.{key}": value for key, value in keys.items()}
        result = steps.selftest(name, overrides=overrides, out=tmp_path / "test")
        return {step["name"]: step for step in result["steps"]}, result["profile"]

    return run


def failed(result):
    return {name: " ".join(step["changes"]) for name, step in result.items() if step["verdict"] == "fail"}


def test_a_healthy_pluto_passes_and_its_profile_works(cli, iiod, tmp_path, no_report):
    server = iiod()
    outcome = cli("selftest", "--radio", "pluto", "--set", f"radio.uri={server.uri}", "--out", "t", "--json")
    assert outcome.status == 0, outcome.err
    result = outcome.json
    assert result == json.loads((tmp_path / "t" / "selftest.json").read_text())
    assert [step["verdict"] for step in result["steps"]] == ["pass"] * 6 + ["not checked"] * 2
    _, noise, tone, wiring, *_ = (step["rows"] for step in result["steps"])
    assert (noise[0]["noise_dbfs"], noise[0]["dc_dbfs"]) == pytest.approx((-62, -33), abs=0.5)
    assert tone[0]["leakage_dbc"] == pytest.approx(-40, abs=0.5)
    assert wiring[0]["tx0_dbfs"] == pytest.approx(-21, abs=0.2)
    assert server.board.muted and not server.board.clipped
    assert max(float(value) for key, value in server.board.writes if "OUTPUT voltage0 hardware" in key) == -30
    page = (tmp_path / "t" / "report.html").read_text()
    assert "libiio" in page and "Emulated AD936x" in page
    run = cli("run", "first-light", "--radio", result["profile"], "--slots", 20, "--one-process", "--json")
    assert run.json["evm_percent"] < 1.5


@pytest.mark.parametrize(
    ("fault", "step", "advice"),
    [
        ("stuck_rate=1", "Settings", "reads back as"),
        ("noise=-36", "Noise and DC", "Another transmitter"),
        ("dc=0.2", "Noise and DC", "of DC"),
        ("loss=400", "Tone", "No RX channel hears"),
        ("loss=66", "Tone", "would clip.*attenuation"),
        ("leakage=-15", "Tone", "leaks its carrier at -15 dBc"),
        ("image=-20", "Tone", "image.* -20 dB"),
        ("lo_error=5000", "Tone", r"\+5,000 Hz apart"),
        ("wiring=swapped", "Wiring", r"rx_channels=\[1, 0\]"),
        ("wiring=dft,dead_tx=1", "Wiring", "TX 1 carries nothing"),
        ("wiring=dft,dead_rx=0", "Wiring", "RX 0 carries nothing"),
        ("compresses_at=30", "Gains", "lower radio.tx_gain_db"),
        ("faults=overflow@70", "Rate", "1 overflow.*mode=capture"),
        ("faults=late_rx@5", "Rate", "lead_time_s"),
        ("drift=0.5", "Phases", "between two captures"),
    ],
)
def test_a_fault_fails_its_own_step_and_nothing_clips(selftest, tmp_path, fault, step, advice):
    log = tmp_path / "log"
    result, _ = selftest("b210", uri=f"{B210},{fault},log={log}")
    assert [name for name, advice in failed(result).items() if "the earlier steps" not in advice] == [step]
    assert re.search(advice, failed(result)[step])
    assert "clipped" not in log.read_text()
    assert_muted(log, 2)


def test_the_gains_found_lie_between_noise_and_compression(selftest):
    result, profile = selftest("b210", uri=f"{B210},compresses_at=58")
    assert not failed(result)
    assert 30 <= load_profile(profile).tx_gain_db <= 45


@pytest.mark.parametrize(
    ("fault", "verdict", "words"),
    [
        ("", "pass", "within 0 ns"),
        (",no_last_pps=100", "fail", "PPS"),
        (",wiring=cables", "not checked", "combiner"),
    ],
)
def test_the_units_time_is_checked_where_a_signal_crosses(selftest, fault, verdict, words):
    result, _ = selftest("usrp-8x8", uri=f"{TWO_N310},wiring=combined{fault}", **ONE_EACH)
    assert result["Alignment"]["verdict"] == verdict
    assert words in json.dumps(result["Alignment"])
    assert set(failed(result)) <= {"Alignment"}


@pytest.mark.parametrize("steady", [False, True])
def test_a_profile_that_claims_repeating_phases_is_held_to_it(selftest, steady):
    result, profile = selftest("b210", uri=B210 + ",steady=1" * steady, **{"limits.phase_repeats": True})
    assert list(failed(result)) == ["Phases"] * (not steady)
    assert load_profile(profile).limits.phase_repeats == steady


def test_the_reference_path_is_checked_too(selftest):
    keys = {"tx_channels": [0, 1], "rx_channels": [0, 1], "reference_channel": 3}
    result, _ = selftest("n310", uri="driver=otatest,serial=1,wiring=cables", **keys)
    assert "TX 0 does not reach the reference" in failed(result)["Wiring"]


def test_two_plutos_get_their_trim(selftest, iiod):
    sender = iiod()
    result, profile = selftest("pluto-pair", uri=sender.uri, rx_uri=iiod(source=sender.board, ppm=20).uri)
    assert not failed(result)
    assert result["Tone"]["rows"][0]["leakage_dbc"] == pytest.approx(-40, abs=0.5)
    assert load_profile(profile).xo_correction == pytest.approx(TRUE_XO_HZ * (1 + 20e-6), abs=1)


def test_a_pluto_with_no_attenuator_is_never_driven_into_clipping(selftest, iiod):
    server = iiod(chains=2, cable=np.ones((2, 2)), loss_db=-20)
    result, profile = selftest("pluto-2r2t", uri=server.uri)
    assert list(failed(result)) == ["Tone"]
    assert not server.board.clipped
    found = load_profile(profile)
    assert found.tx_gain_db + found.rx_gain_db < -15


def test_a_mirrored_spectrum_stops_the_test(selftest, iiod):
    server = iiod()
    server.board.mirrored = True
    result, profile = selftest("pluto", uri=server.uri)
    assert "mirrored" in failed(result)["Tone"]
    assert (result["Gains"]["verdict"], profile) == ("not checked", None)


def test_bad_input_leaves_no_folder_and_a_fault_exits_with_1(cli, tmp_path):
    for arguments in (["loopback"], ["pluto"], ["b210", "--set", f"radio.uri={B210}", "--set", "seed=2"]):
        assert cli("selftest", "--radio", *arguments, "--out", "t").status == 2
        assert not (tmp_path / "t").exists()
    outcome = cli("selftest", "--radio", "b210", "--set", f"radio.uri={B210},absent=1", "--out", "t")
    assert outcome.status == 1
    assert "No devices found" in outcome.out and (tmp_path / "t" / "report.html").exists()

"""`ota measure` and `ota.measure`, from a file, a run, the loopback and an emulated radio."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tomli_w
from pytest import approx

import ota
from tests.radio.hardware.conftest import iiod  # noqa: F401
from tests.support.bench import Faults

LOOPBACK = "measure", "--radio", "loopback", "--one-process", "--slots", 4


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr("ota.report.run_page.write_report", lambda run: None)


def test_a_recording_gets_a_table_and_a_page(cli, bench):
    experiment = bench.experiment(ports=[0, 1], prbs=8) | {"name": "<b>amp</b>"}
    Path("dut.toml").write_text(tomli_w.dumps(experiment))
    path = bench.save(bench.send(experiment, Faults(), Faults(leakage_dbc=-20, frequency_hz=200), slots=4))
    result = cli("measure", path, "--experiment", "dut.toml", "--rate", "30.72MHz", "--out", "out")
    assert result.status == 0
    assert "of 11 limits: Carrier leakage, Change of relative phase" in result.out
    assert "only the non-coherent precoders" in result.out
    assert "no certified instrument" in result.err
    page = Path("out/report.html").read_text()
    titles = ["Conformance", "Coherence", "EVM", "Spectrum", "In-band emission", "CCDF", "Amplifier"]
    places = [page.index(f"<h2>{title}</h2>") for title in titles]
    assert places[0] == page.index("<h2>") == min(places)
    assert "<b>amp" not in page
    Path("out/transmitter.npz").write_bytes(b"cut short")
    result = cli("report", "out")
    assert (result.status, "transmitter.npz: damaged" in result.err) == (2, True)


def test_a_miss_fails_only_when_asked_and_goes_to_junit(cli, no_page):
    leaky = *LOOPBACK, "--set", "channel.carrier_leakage_dbc=-25", "--json"
    result = cli(*leaky)
    assert result.status == 0
    assert result.json["transmitter"][0]["carrier_leakage_dbc"] == approx(-25, abs=0.3)
    assert "simulated" in result.json["labels"]
    result = cli(*leaky, "--set", "limits.conformance=true", "--junit", "junit.xml")
    assert (result.status, "6.4.2.2" in result.err) == (1, True)
    cases = list(ElementTree.parse("junit.xml").iter("testcase"))
    assert len(cases) >= len(result.json["conformance"]) == 8
    assert sum(case.find("failure") is not None for case in cases) == 1
    assert cli(*LOOPBACK, "--set", "limits.conformance=true").status == 0


def test_a_baseline_catches_what_a_tracking_receiver_hides(bench, tmp_path, no_page):
    experiment = bench.experiment(prbs=8)

    def measure(name, degrees, **options):
        path = bench.save(bench.send(experiment, Faults(iq_phase_deg=degrees, snr_db=35), slots=4, size=512))
        return ota.measure(path, experiment, out=tmp_path / name, **options)

    good = measure("good", 2)
    measure("same", 2.1, baseline=good)
    with pytest.raises(ota.RunFailed, match=r"IQ image|iq_image_db"):
        measure("worse", 3, baseline=good.path)


def test_a_recorded_run_reads_as_the_radio_did(tmp_path, no_page):
    options = {"slots": 4, "overrides": {"channel.amplifier.backoff_db": 7}, "processes": False}
    live = ota.measure(radio="loopback", out=tmp_path / "live", **options).summary
    run = ota.run("clean-source", record=True, out=tmp_path / "run", **options)
    again = ota.measure(run.path, out=tmp_path / "again").summary
    assert again["labels"] == live["labels"]
    for key in "evm_percent", "aclr_db", "flatness_db":
        assert again["transmitter"][0][key] == approx(live["transmitter"][0][key], rel=1e-3)


def test_a_sweep_of_the_amplifiers_drive(tmp_path):
    sweep = {"measure": "transmitter", "experiment": "clean-source", "stop": {"slots": 4}}
    hard, gentle = ota.sweep(sweep, {"channel.amplifier.backoff_db": [2, 12]}, out=tmp_path, workers=1).rows
    assert hard["aclr_db"] < 30 < 45 < gentle["aclr_db"]
    assert hard["evm_percent"] > 8 > gentle["evm_percent"]
    assert (hard["conformance_misses"] > 1, gentle["conformance_misses"]) == (True, 0)


def test_a_sweep_of_an_emulated_radios_gain(iiod, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.setattr("ota.pipeline.link.PATIENCE_FRAMES", 2)
    server = iiod(loss_db=30)
    sweep = {"measure": "transmitter", "experiment": "first-light", "stop": {"slots": 10}}
    options = {"radio": "pluto", "overrides": {"radio.uri": server.uri}, "out": tmp_path}
    strong, weak, none = ota.sweep(sweep, {"radio.tx_gain_db": [-20, -30, -89]}, **options).rows
    assert strong["power_db"] - weak["power_db"] == approx(10, abs=0.3)
    assert weak["evm_percent"] > strong["evm_percent"]
    assert none["evm_percent"] is None
    assert server.board.muted


def test_gaps_in_a_recording(bench, tmp_path, no_page):
    experiment = bench.experiment()
    samples = bench.send(experiment, Faults(snr_db=40), size=512)
    samples[:, 40_000:41_000] = np.nan
    summary = ota.measure(bench.save(samples), experiment, skip_nans=True, out=tmp_path / "out").summary
    assert summary["measurement"]["slots"] == 19
    assert summary["transmitter"][0]["evm_percent"] == approx(1, rel=0.05)


@pytest.mark.parametrize("name", ["pdsch", "sib1"])
def test_another_implementations_baseband_is_clean(reference, name, tmp_path, no_page):
    recording, experiment = (reference / "recordings" / f"{name}.{kind}" for kind in ("cf32", "toml"))
    summary = ota.measure(recording, experiment, out=tmp_path).summary
    assert summary["measurement"]["evm_reference"] == "nearest"
    assert summary["transmitter"][0]["evm_percent"] < 0.1
    # The SIB1 shares its slot with an SS block, which covers the centre.
    assert (summary["transmitter"][0]["carrier_leakage_dbc"] is None) == (name == "sib1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Name a recording"),
        (("x.cf32", "--radio", "loopback"), "not both"),
        (("x.cf32", "--slots", 3), "measured whole"),
        (("--radio", "loopback", "--set", "ue.0.mcs=auto"), "fixed values"),
        (("--radio", "loopback", "--rate", "1e6"), "need a recording"),
        (("--radio", "loopback", "--set", "transmitter.device_class=wide-area"), "not a class of UE"),
    ],
)
def test_bad_input(cli, arguments, message):
    result = cli("measure", *arguments)
    assert (result.status, message in result.err) == (2, True)
    assert not Path("captures").exists()


def test_a_recording_without_a_signal(cli, bench):
    noise = np.random.default_rng(0).standard_normal((1, 40_000, 2)) @ [1, 1j]
    result = cli("measure", bench.save(noise), "--experiment", "clean-source", "--json")
    assert (result.status, "no signal found" in result.err) == (1, True)
    assert "transmitter" not in result.json

import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.pipeline.outcome import Gate, Outcome
from ota.radio.base import RadioStatus
from ota.results.limits import judge
from ota.results.run import open_run
from ota.rx.result import Event, StreamReport
from tests.support.synthetic import add_slots, make_plan, start_run, two_layers, write_run

PORTS = [
    {"ue": 0, "port": port, "evm_percent": evm, "sinr_db": sinr, "power_db": power}
    for port, evm, sinr, power in [(0, 1.0, 40.0, -20.0), (1, 1.0, 40.0, -21.0), (3, 13.6, 17.3, -42.0)]
]
MEASURED = {
    **{"slots_received": 10, "slots_lost": 2, "evm_percent": 5.00001, "nmse_db": -20.0, "bler": 0.1},
    **{"cfo_hz": -300.0, "ports": PORTS, "events": [{}, {}], "events_omitted": 5, "port_faults": [{}]},
}
SHORT = ("run", "ul-1layer", "--one-process", "--slots", 4, "--set", "carrier.prbs=6")


def missed(limits, **changes):
    verdicts = judge(load_experiment({"limits": limits}).limits, MEASURED | changes)
    return [verdict.message for verdict in verdicts if not verdict.passed]


def test_a_limit_that_is_just_met_passes():
    assert missed({"max_evm_percent": 6, "max_nmse_db": -20, "max_bler": 0.1, "max_slots_lost": 2}) == []
    assert missed({}, slots_received=0) == []


def test_each_missed_limit_is_named_with_its_measurement():
    assert missed({"max_evm_percent": 5, "max_nmse_db": -21, "max_bler": 0, "max_slots_lost": 0}) == [
        "limits.max_evm_percent = 5 was missed: evm_percent is 5.00001.",
        "limits.max_nmse_db = -21 was missed: nmse_db is -20.",
        "limits.max_bler = 0 was missed: bler is 0.1.",
        "limits.max_slots_lost = 0 was missed: slots_lost is 2.",
    ]


@pytest.mark.parametrize(
    ("key", "hint"), [("evm_percent", "antennas"), ("nmse_db", "loopback"), ("bler", "decode")]
)
def test_a_limit_that_cannot_be_measured_is_no_pass(key, hint):
    (sentence,) = missed({f"max_{key}": 1}, **{key: None})
    assert "could not be checked" in sentence and hint in sentence


def test_a_run_that_misses_a_limit_exits_1_and_keeps_its_results(cli, tmp_path):
    met = cli(*SHORT, "--json", "--set", "limits.max_evm_percent=50", "--out", "met")
    assert (met.status, met.json["limits_missed"]) == (0, [])
    missed = cli(*SHORT, "--json", "--set", "limits.max_evm_percent=0.01", "--out", "missed")
    assert missed.status == 1 and "limits.max_evm_percent = 0.01 was missed" in missed.err
    assert missed.json["slots_received"] == 4
    assert "was missed" in (tmp_path / "missed" / "report.html").read_text(encoding="utf-8")


def test_a_run_of_no_slots_meets_no_limit():
    assert "no slot was received" in missed({"max_slots_lost": 5}, slots_received=0)[0]


@pytest.mark.parametrize(
    ("name", "met", "too_tight", "sentence"),
    [
        ("max_port_evm_percent", 13.6, 8, "evm_percent is 13.6 on port 3."),
        ("min_sinr_db", 17.3, 41, "sinr_db is 17.3 on port 3, 40 on port 0, 40 on port 1."),
        ("min_power_db", -42, -30, "power_db is -42 on port 3."),
        ("max_power_db", -20, -20.5, "power_db is -20 on port 0."),
        ("max_cfo_hz", 300, 299, "cfo_hz is -300."),
        ("min_slots", 10, 11, "slots_received is 10."),
        ("max_port_faults", 1, 0, "port_faults is 1."),
        ("max_events", 7, 6, "events is 7."),
    ],
)
def test_each_limit_holds_its_own_quantity(name, met, too_tight, sentence):
    assert missed({name: met}) == []
    assert missed({name: too_tight}) == [f"limits.{name} = {too_tight} was missed: {sentence}"]


def test_a_number_in_doubt_passes_no_limit_and_the_others_still_do():
    limits = {"max_evm_percent": 50, "max_port_evm_percent": 50, "min_sinr_db": 0}
    sentences = missed(limits, doubts=[{"metrics": ["evm_percent"]}])
    assert len(sentences) == 2 and all("doubts its own evm_percent" in each for each in sentences)


def test_a_power_range_that_nothing_meets_is_refused():
    with pytest.raises(InputError, match="no run could pass"):
        load_experiment({"limits": {"min_power_db": -10, "max_power_db": -20}})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"port_evm_percent": np.array([5.5, 1]), "port_power_db": np.array([-0.9, 6])}, None),
        ({"port_evm_percent": np.array([5, 5.7])}, "EVM on port 1 is 1.14 dB worse"),
        ({"port_sinr_db": np.array([24.5, 30])}, "SINR on port 0 is 1.50 dB worse"),
        ({"port_power_db": np.array([0, -3.0])}, "Power on port 1 is 3.00 dB worse"),
        ({"antennas": 1}, "only one of the two runs measured evm_percent"),
    ],
)
def test_a_port_that_is_worse_than_in_the_baseline_fails(tmp_path, change, words):
    gate = Gate(baseline=write_run(tmp_path / "then", two_layers(), 1).path)
    outcome = gate.apply(Outcome(write_run(tmp_path / "now", two_layers(), 1, **change), None))
    assert outcome.failure is None if words is None else words in str(outcome.failure)
    assert open_run(tmp_path / "now").summary == outcome.run.summary


@pytest.mark.parametrize(("power_db", "cause"), [(0, "The power has held"), (-3, "Less power arrives")])
def test_a_missed_baseline_names_what_changed(tmp_path, power_db, cause):
    then = write_run(tmp_path / "then", two_layers(), 1, port_sinr_db=np.full(2, 10.0))
    worse = {"port_sinr_db": np.full(2, 7.0), "port_power_db": np.full(2, power_db)}
    now = Gate(then).apply(Outcome(write_run(tmp_path / "now", two_layers(), 1, **worse), None))
    assert cause in now.run.summary["advice"][0]


def test_a_baseline_must_have_the_same_ports_and_some_slots(tmp_path):
    gate = Gate(baseline=write_run(tmp_path / "then", make_plan(ue=[{"ports": [0, 1, 2]}]), 1))
    assert "other ports" in str(
        gate.apply(Outcome(write_run(tmp_path / "now", two_layers(), 1), None)).failure
    )
    with pytest.raises(InputError, match="received no slot"):
        Gate(baseline=write_run(tmp_path / "empty", two_layers(), 0))


def test_conformance_is_judged_once_it_is_in_the_summary(tmp_path):
    outcome = Outcome(write_run(tmp_path, make_plan(limits={"conformance": True}), 1), None)
    assert "needs `ota measure`" in str(outcome.failure)
    row = {"clause": "6.4.2.1", "quantity": "evm_percent", "value": 2.0, "limit": 3.5, "passed": True}
    assert outcome.amend({"conformance": [row]}).failure is None
    failure = outcome.amend({"conformance": [row, row | {"value": 4.0, "passed": False}]}).failure
    assert "EVM is 4 %, and the limit of 6.4.2.1 is 3.5" in str(failure)


def test_a_transmitter_is_held_to_its_baseline_but_not_by_its_noise(tmp_path):
    def measured(name, aclr_db, image_db):
        layer = {"evm_percent": 1, "aclr_db": [None, aclr_db], "iq_image_db": image_db}
        layer["noise_floor"] = {"iq_image_db": -60}
        return Outcome(write_run(tmp_path / name, two_layers(), 1), None).amend({"transmitter": [layer]})

    gate = Gate(baseline=measured("then", 45, -62).run)
    assert gate.apply(measured("noise", 50, -55)).failure is None
    failure = str(gate.apply(measured("worse", 42, -40)).failure)
    assert "IQ image on the transmitter's layer 0 is 22.00 dB" in failure and "ACLR" in failure


@pytest.mark.parametrize(
    ("change", "cause", "key", "bench"),
    [
        ({"port_sinr_db": np.array([20.0, 20])}, "Noise or distortion", "channel.snr_db", "attenuation"),
        ({"port_sinr_db": np.array([26.0, 17])}, "port 1 is 9.0 dB below", "channel.tx_gain_db", "cable"),
        ({"port_sinr_db": np.array([9.0, 8])}, "does not part the layers", "channel.rx_antennas", "apart"),
    ],
)
def test_advice_names_channel_keys_on_the_loopback_and_the_bench_elsewhere(
    tmp_path, change, cause, key, bench
):
    plan = make_plan(limits={"min_sinr_db": 25})
    simulated = " ".join(write_run(tmp_path / "a", plan, 1, **change).summary["advice"])
    real = " ".join(write_run(tmp_path / "b", plan, 1, RadioStatus(), **change).summary["advice"])
    assert cause in simulated and key in simulated and "cable" not in simulated
    assert cause in real and bench in real and "channel." not in real


def test_what_the_stream_noticed_reaches_the_summary_and_the_advice(tmp_path):
    plan = make_plan(limits={"max_slots_lost": 0})
    writer = start_run(tmp_path, plan, RadioStatus())
    add_slots(writer, plan, range(2), carrier_leakage_dbc=-12.0)
    summary = writer.close(3, stream=StreamReport(3, (Event("silence", 500, "No signal."),), 4, ("Mind.",)))
    assert summary["events"] == [{"kind": "silence", "start_sample": 500, "message": "No signal."}]
    assert (summary["slots_missing"], summary["events_omitted"], summary["warnings"][0]) == (3, 4, "Mind.")
    assert "cfo_hz" in summary["doubts"][0]["metrics"]
    assert "Carrier leakage is -12.0 dBc" in summary["warnings"][1]
    assert "5 events in the stream. The first: No signal." in summary["advice"][0]
    assert open_run(tmp_path).rebuild_summary()["events"] == summary["events"]


def test_junit_has_a_case_for_each_limit(cli, tmp_path):
    assert cli(*SHORT, "--out", "good").status == 0
    limits = (
        "--set",
        "limits.max_slots_lost=0",
        "--set",
        "limits.min_sinr_db=20",
        "--set",
        'name="<&\\u0001>"',
    )
    gate = ("--baseline", "good", "--junit", "bad/junit.xml", "--out", "bad")
    outcome = cli(*SHORT, *limits, *gate, "--set", "channel.snr_db=15")
    assert outcome.status == 1 and "Likely cause" in outcome.err and "snr_db = 15" in outcome.err
    suite = ElementTree.parse(tmp_path / "bad" / "junit.xml").find("testsuite")
    assert (suite.get("name"), suite.get("tests"), suite.get("failures")) == ("<&?>", "3", "2")
    failed = {case.get("name"): case.find("failure") is not None for case in suite}
    assert failed == {"limits.max_slots_lost": False, "limits.min_sinr_db": True, "limits.baseline_db": True}
    report = (tmp_path / "bad" / "report.html").read_text(encoding="utf-8")
    assert (
        report.index("limits.baseline_db = 1 was missed")
        < report.index("Likely cause")
        < report.index("<main>")
    )


def test_junit_shows_a_run_that_ended_early_and_never_an_earlier_run(tmp_path):
    path = tmp_path / "junit.xml"
    path.write_text("<testsuites/>")
    gate, writer = Gate(junit=path), start_run(tmp_path / "run", two_layers())
    assert not path.exists()
    writer.close(0, error="No signal.")
    gate.apply(Outcome(open_run(tmp_path / "run"), None))
    assert ElementTree.parse(path).find("*/testcase/error").get("message") == "No signal."


@pytest.mark.parametrize(
    ("option", "hint"),
    [
        (("--baseline", "absent"), "does not exist"),
        (("--junit", "."), "no .xml file"),
        (("--junit", "mine/a.xml"), "cannot be written"),
    ],
)
def test_a_bad_gate_is_refused_before_the_run(cli, tmp_path, option, hint):
    (tmp_path / "mine").write_text("kept")
    outcome = cli(*SHORT, *option, "--out", "run")
    assert outcome.status == 2 and hint in outcome.err and not (tmp_path / "run").exists()


def test_closed_output_costs_neither_the_report_nor_the_exit_status(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "ota", *map(str, SHORT), "--out", tmp_path]
    status = subprocess.run(command, stdout=writer, stderr=writer, check=False).returncode
    os.close(writer)
    assert status == 0 and (tmp_path / "report.html").exists()
    assert json.loads((tmp_path / "summary.json").read_text())["slots_received"] == 4

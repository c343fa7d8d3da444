import pytest

from ota.experiment.loader import load_experiment
from ota.results.limits import judge

MEASURED = {"slots_received": 10, "slots_lost": 2, "evm_percent": 5.00001, "nmse_db": -20.0, "bler": 0.1}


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
    short = ("run", "ul-1layer", "--one-process", "--slots", 4, "--set", "carrier.prbs=6", "--json")
    met = cli(*short, "--set", "limits.max_evm_percent=50", "--out", "met")
    assert (met.status, met.json["limits_missed"]) == (0, [])
    missed = cli(*short, "--set", "limits.max_evm_percent=0.01", "--out", "missed")
    assert missed.status == 1 and "limits.max_evm_percent = 0.01 was missed" in missed.err
    assert missed.json["slots_received"] == 4
    assert "was missed" in (tmp_path / "missed" / "report.html").read_text(encoding="utf-8")


def test_a_run_of_no_slots_meets_no_limit():
    assert "no slot was received" in missed({"max_slots_lost": 5}, slots_received=0)[0]

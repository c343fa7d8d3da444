"""Exit statuses and messages of `ota run`."""

import re

import pytest

from ota.errors import RunError
from ota.nodes.run import run
from ota.pipeline.outcome import RunFailed
from tests.support.nodes import SMALL, free_address, slot_lines

pytestmark = pytest.mark.usefixtures("no_report")


def test_a_missed_limit_exits_1_and_is_named(cli, small):
    arguments = ("run", small, "--one-process", "--slots", 5, "--json", "--set", "limits.max_bler=0")
    assert cli(*arguments).status == 0
    outcome = cli(*arguments, "--set", "limits.max_evm_percent=0.1")
    assert outcome.status == 1 and outcome.json["slots_received"] == 5
    assert "limits.max_evm_percent" in outcome.err and "max_bler" not in outcome.err


def test_python_raises_with_the_run(tmp_path):
    with pytest.raises(RunFailed, match="max_nmse_db") as failure:
        run(SMALL, slots=5, overrides={"limits.max_nmse_db": -90}, out=tmp_path / "run", processes=False)
    assert -90 < failure.value.run.summary["nmse_db"] < -20


@pytest.mark.parametrize("slots", [3, 10**7])
def test_no_signal_ends_with_a_diagnosis(cli, small, slots):
    outcome = cli("run", small, "--one-process", "--slots", slots, "--set", "channel.snr_db=-50", "--json")
    assert (outcome.status, outcome.json["slots_received"]) == (1, 0)
    assert "correlation" in outcome.err.lower() and outcome.json["error"] in outcome.err


def test_slots_means_received_slots_on_a_radio_and_its_recording_repeats_them(cli, small, tmp_path):
    cables = f"{free_address()},{free_address()}"
    wiring = ("--set", f"radio.zmq.tx_addresses={cables}", "--set", f"radio.zmq.rx_addresses={cables}")
    outcome = cli(
        "run", small, "--radio", "srsran", *wiring, "--one-process", "--slots", 3, "--record", "--out", "run"
    )
    assert outcome.status == 0 and "raw ZeroMQ" in outcome.out
    assert cli("analyze", "run/recording.sigmf-meta", "--out", "again").status == 0
    first, again = slot_lines(tmp_path / "run"), slot_lines(tmp_path / "again")
    assert len(first) == 3 and [slot["evm_percent"] for slot in again] == [
        slot["evm_percent"] for slot in first
    ]


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["--slots", 0], "--slots"),
        (["--set", "carrier.prb=3"], "prbs"),
        (["--radio", "plutto"], "pluto"),
        (["--radio", "gnuradio"], "tx_addresses"),
        (["--set", "radio.uri=ip:127.0.0.1"], "no effect"),
        (["--live", "--set", "record.channel_every=0"], "channel_every"),
    ],
)
def test_bad_input_exits_2_and_leaves_no_folder(cli, small, tmp_path, arguments, words):
    outcome = cli("run", small, "--one-process", "--out", "run", "--json", *arguments)
    assert outcome.status == 2 and words in outcome.err and words in outcome.json["error"]
    assert not (tmp_path / "run").exists()


def test_a_run_never_overwrites_another(cli, small, tmp_path):
    assert cli("run", small, "--one-process", "--slots", 2, "--out", "run").status == 0
    assert cli("run", small, "--one-process", "--slots", 3, "--out", "run").status == 2
    assert len(slot_lines(tmp_path / "run")) == 2


def test_the_sample_clock_is_printed_only_once_it_is_known(cli, small):
    arguments = ("run", small, "--one-process", "--set", "channel.clock_ppm=30", "--slots")
    assert "ppm" not in cli(*arguments, 1).out
    assert float(re.search(r"sample clock (\S+) ppm", cli(*arguments, 200).out)[1]) == pytest.approx(
        30, abs=2
    )


def test_the_table_is_printed_even_if_the_report_cannot_be_written(cli, small, monkeypatch):
    def fail(run):
        raise RunError("No space is left.")

    monkeypatch.setattr("ota.report.run_page.write_report", fail)
    outcome = cli("run", small, "--one-process", "--slots", 2)
    assert outcome.status == 1 and "EVM" in outcome.out and "No space" in outcome.err


def test_a_name_is_printed_as_text(cli, small):
    outcome = cli("run", small, "--one-process", "--slots", 2, "--set", r'name="[bold]x[/nothing]\u001b[2J"')
    assert "[bold]x[/nothing]?[2J" in outcome.out

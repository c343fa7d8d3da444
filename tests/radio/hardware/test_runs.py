"""Whole experiments through `ota run` and the real driver stacks."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from ota.analysis.chains import measure_chains
from ota.errors import InputError
from ota.nodes.run import run as run_experiment
from ota.radio.profile import load_profile
from ota.results.run import open_run
from tests.support.ad936x import TRUE_XO_HZ
from tests.support.radios import assert_muted, experiment, wait_for

TWO_UNITS = "driver=otatest,addr0=a,addr1=b"


def run_here(tmp_path, source, name, slots=20, processes=False, **keys):
    out = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
    return run_experiment(source, radio=load_profile(name, keys), slots=slots, out=out, processes=processes)


@contextmanager
def endless_run(path, name, uri, on_air):
    """Start `ota run` in a process group of its own, and hand it over once it transmits."""
    command = [sys.executable, "-c", "from ota.cli.main import main; raise SystemExit(main())", "run"]
    command += [path, "--radio", name, "--set", f"radio.uri={uri}", "--slots", "1000000"]
    process = subprocess.Popen(
        command, cwd=path.parent, start_new_session=True, stderr=subprocess.PIPE, text=True
    )
    nodes = []
    try:
        wait_for(lambda: on_air() or process.poll() is not None)
        assert on_air()
        nodes = psutil.Process(process.pid).children(recursive=True)
        yield process
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode != 0
    finally:
        process.kill()
        for node in psutil.wait_procs(nodes, timeout=0)[1]:
            node.kill()


@pytest.mark.parametrize(("ppm", "processes"), [(-25, False), (25, True)])
def test_a_pair_reports_the_trim_that_removes_its_offset(iiod, tmp_path, ppm, processes):
    sender = iiod()
    listener = iiod(source=sender.board, ppm=ppm)
    keys = {"uri": sender.uri, "rx_uri": listener.uri}
    summary = run_here(tmp_path, experiment(), "pluto-pair", slots=100, processes=processes, **keys).summary
    assert sender.board.muted
    assert (summary["slots_received"], summary["slots_lost"], summary["bler"]) == (100, 0, 0)
    assert summary["evm_percent"] < 3
    assert summary["cfo_hz"] == pytest.approx(-ppm * 2440, abs=20)
    settings = summary["radio_settings"]
    assert settings["clock_error_ppm"] == pytest.approx(ppm, abs=0.02)
    assert settings["suggested_xo_correction"] == pytest.approx(TRUE_XO_HZ * (1 + ppm * 1e-6), abs=1)
    trimmed = run_here(
        tmp_path, experiment(), "pluto-pair", xo_correction=settings["suggested_xo_correction"], **keys
    )
    assert abs(trimmed.summary["cfo_hz"]) < 100


def test_the_virtual_array_separates_the_eight_layers_of_the_demo(cli, iiod):
    server = iiod(ppm=25)
    outcome = cli(
        "run", "--radio", "pluto-virtual-8x8", "--set", f"radio.uri={server.uri}", "--slots", 20, "--out", "v"
    )
    assert outcome.status == 0, outcome.err
    run = open_run("v")
    assert (run.summary["slots_received"], run.summary["slots_lost"], run.summary["bler"]) == (20, 0, 0)
    assert [port["evm_percent"] < 5 for port in run.summary["ports"]] == [True] * 8
    for text in (outcome.out, json.dumps(run.summary), (run.path / "report.html").read_text()):
        assert "spatial channel emulated" in text
    assert server.board.muted


def test_two_usrps_run_the_demo(cli, soapy):
    outcome = cli("run", "--radio", "usrp-8x8", "--set", f"radio.uri={TWO_UNITS}", "--slots", 20, "--json")
    assert outcome.status == 0, outcome.err
    assert (outcome.json["slots_received"], outcome.json["slots_lost"], outcome.json["bler"]) == (20, 0, 0)
    assert [port["evm_percent"] < 3 for port in outcome.json["ports"]] == [True] * 8


def test_slots_in_an_overflow_are_counted_as_lost(soapy, tmp_path):
    uri = "driver=otatest,serial=1,loss=96,faults=overflow@1"
    summary = run_here(tmp_path, experiment(2), "b210", slots=60, uri=uri).summary
    # The gap runs from sample 41,984 to 91,984, and so touches slots 21 to 47 of 1,920 samples each.
    assert summary["slots_lost"] == 27
    assert summary["bler"] == 0


def test_a_pulled_cable_keeps_what_was_measured(cli, iiod, experiment_file):
    server = iiod()
    server.drop_at_read = 3
    arguments = ("--radio", "pluto", "--set", f"radio.uri={server.uri}", "--slots", 1000, "--out", "cut")
    outcome = cli("run", experiment_file(), *arguments)
    assert outcome.status == 1
    assert "connection was lost" in outcome.err
    assert open_run("cut").summary["slots_received"] >= 158
    assert server.board.muted


@pytest.mark.parametrize(
    ("victim", "number"),
    [
        ("ota run", signal.SIGINT),
        ("ota run", signal.SIGTERM),
        ("ota run", signal.SIGKILL),
        ("radio", signal.SIGKILL),
    ],
)
def test_every_way_out_mutes_a_pluto(iiod, experiment_file, victim, number):
    server = iiod()
    with endless_run(experiment_file(), "pluto", server.uri, lambda: server.board.transmitting) as process:
        if victim == "radio":
            port = server.server_address[1]
            nodes = psutil.Process(process.pid).children()
            (owner,) = (
                n for n in nodes if any(c.raddr and c.raddr.port == port for c in n.net_connections())
            )
            owner.send_signal(number)
        else:
            os.killpg(process.pid, number)
        wait_for(lambda: server.board.muted, 30)


def test_a_usrp_is_muted_when_its_controller_is_killed(soapy, experiment_file, tmp_path):
    log = tmp_path / "log"
    log.touch()
    uri = f"driver=otatest,serial=1,loss=96,log={log}"
    with endless_run(experiment_file(), "b210", uri, lambda: "burst" in log.read_text()) as process:
        process.kill()
        wait_for(lambda: "close" in log.read_text(), 30)
    assert_muted(log, 1)


def relative(run):
    """Return every path's channel against the first path's, [rx, tx, subcarrier]."""
    h = run.channel()[0, :, :, 0]
    return h / h[0, 0]


def test_a_combiner_run_calibrates_both_sides(cli, soapy, tmp_path):
    wide = experiment(4, prbs=12, sample_rate_hz=15.36e6)
    keys = {"uri": "driver=otatest,serial=1,wiring=combined,skewed=1", "capture_frames": 1}
    before = run_here(tmp_path, wide, "n310", **keys)
    measured = cli("calibrate", before.path, "--out", "chains.toml", "--json").json
    assert (measured["format_version"], measured["wiring"]) == (1, "combined")
    for side, sign in (("tx", 1), ("rx", -1)):
        for index, chain in enumerate(measured[side]):
            assert chain["delay_ns"] == pytest.approx(index * 1e9 / 15.36e6, abs=1)
            assert chain["gain_db"] == pytest.approx(-0.5 * index, abs=0.05)
            assert chain["phase_deg"] == pytest.approx(sign * np.degrees(0.7 * index), abs=0.5)
    after = run_here(tmp_path, wide, "n310", calibration="chains.toml", **keys)
    assert abs(relative(before) - 1).max() > 1
    assert abs(relative(after) - 1).max() < 0.04
    assert "chain calibration applied" in after.summary["labels"]
    assert "without radio.calibration" in cli("calibrate", after.path, "--out", "again.toml").err
    assert cli("calibrate", before.path, "--out", "chains.toml").status == 2
    with pytest.raises(InputError, match="does not hold at 3500 MHz"):
        run_here(tmp_path, experiment(frequency_hz=3.5e9), "n310", calibration="chains.toml", **keys)


def test_one_cable_for_each_pair_calibrates_a_fraction_of_a_sample(cli, iiod, tmp_path):
    server = iiod(chains=2, cable=np.diag([1, 0.7j]))
    server.board.skews[1] = 0.4
    before = run_here(tmp_path, experiment(2), "pluto-2r2t", uri=server.uri)
    assert "cannot be told apart" in cli("calibrate", before.path, "--out", "pairs.toml").err
    second = measure_chains(before).rx[1]
    assert (second.delay_ns, second.phase_deg) == pytest.approx((0.4e9 / 3.84e6, 90), abs=2)
    after = run_here(tmp_path, experiment(2), "pluto-2r2t", uri=server.uri, calibration="pairs.toml")
    assert abs(relative(after) - np.eye(2)[..., None]).max() < 0.03


def test_only_a_cabled_run_on_a_real_array_is_taken(soapy, tmp_path):
    over_the_air = run_here(tmp_path, experiment(2), "b210", uri="driver=otatest,serial=1,loss=96")
    with pytest.raises(InputError, match="not that of cables"):
        measure_chains(over_the_air)
    with pytest.raises(InputError, match="not run on a real array"):
        measure_chains(run_here(tmp_path, experiment(2), "loopback"))

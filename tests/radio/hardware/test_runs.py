"""Whole experiments through `ota run` and the real driver stacks."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import psutil
import pytest

from ota.errors import OtaError
from ota.nodes.rx import RemoteSource
from ota.pipeline.setup import load_plan
from ota.results.run import open_run
from tests.support.ad936x import TRUE_XO_HZ
from tests.support.nodes import Threads
from tests.support.radios import assert_muted, experiment, run_here, wait_for


@contextmanager
def endless_run(path, name, uri, on_air, options=()):
    """Start `ota run` in a process group of its own, and hand it over once it transmits."""
    command = [sys.executable, "-c", "from ota.cli.main import main; raise SystemExit(main())", "run"]
    command += [path, "--radio", name, "--set", f"radio.uri={uri}", "--slots", "1000000", *options]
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


def test_slots_in_an_overflow_are_counted_as_lost(soapy, tmp_path):
    uri = "driver=otatest,serial=1,loss=96,faults=overflow@1"
    summary = run_here(tmp_path, experiment(2), "b210", slots=60, uri=uri).summary
    # The gap runs from sample 41,984 to 91,984, and so touches slots 21 to 47 of 1,920 samples each.
    assert summary["slots_lost"] == 27
    assert summary["bler"] == 0


@pytest.mark.parametrize(
    ("fault", "kind"),
    [({"empty_at": {3}}, "silence"), ({"torn_at": {3}}, "timing-jump"), ({"gain_step_at": 3}, "gain-step")],
)
def test_a_plutos_stream_fault_is_an_event_and_spoils_no_other_slot(iiod, tmp_path, no_report, fault, kind):
    server = iiod(ppm=10, leakage_dbc=-30)
    vars(server.board).update(fault)
    summary = run_here(tmp_path, experiment(), "pluto", slots=200, uri=server.uri).summary
    assert [event["kind"] for event in summary["events"]] == [kind]
    assert (summary["slots_lost"] > 70) == (kind == "silence")
    assert summary["evm_median_percent"] < 2
    assert summary["carrier_leakage_dbc"] == pytest.approx(-30, abs=1)


@pytest.mark.parametrize(("fault", "kind"), [("dead_air@4", "silence"), ("gain_step@5", "gain-step")])
def test_a_usrps_stream_fault_is_an_event(soapy, tmp_path, no_report, fault, kind):
    uri = f"driver=otatest,serial=1,loss=96,faults={fault}"
    summary = run_here(tmp_path, experiment(), "b210", slots=200, uri=uri, mode="capture").summary
    assert summary["events"][0]["kind"] == kind
    assert (summary["slots_lost"] > 70) == (kind == "silence")


def test_spoiled_captures_fail_the_run(cli, soapy, experiment_file, no_report):
    keys = ("--set", "radio.uri=driver=otatest,serial=1,link=4e6", "--set", "radio.mode=capture")
    outcome = cli("run", experiment_file(2), "--radio", "b210", *keys, "--one-process", "--json")
    assert (outcome.status, outcome.json["slots_received"]) == (1, 0)
    assert "captures in a row were spoiled" in outcome.json["error"]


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


@pytest.mark.parametrize("options", [(), ("--one-process",)])
def test_ctrl_z_ends_the_run_and_mutes(iiod, experiment_file, options):
    server = iiod()
    with endless_run(
        experiment_file(), "pluto", server.uri, lambda: server.board.transmitting, options
    ) as process:
        os.killpg(process.pid, signal.SIGTSTP)
        wait_for(lambda: server.board.muted, 30)


def test_a_node_that_stays_outlasts_a_stopped_run_but_not_its_radio(iiod, tmp_path):
    server, plan = iiod(), load_plan(experiment(), slots=10**6)
    with closing(Threads(tmp_path)) as threads:
        node = threads.radio(plan, profile="pluto", overrides={"radio.uri": server.uri}, stay=True)
        threads.tx(plan, node.address)
        rx = threads.rx(plan, node.address)
        wait_for(lambda: server.board.transmitting)
        rx.stop.request("Enough.")
        assert "Enough" in node.hear("stays tuned")
        assert server.board.silent and not server.board.muted
        server.stop()
        for each in (threads.tx(plan, node.address), node):
            with pytest.raises(OtaError, match="connection was lost"):
                each.result()


def test_a_capture_keeps_its_time_on_its_way_through_the_nodes(iiod, tmp_path, monkeypatch):
    blocks, began = [], time.time()
    receive = RemoteSource.receive
    monkeypatch.setattr(RemoteSource, "receive", lambda self: blocks.append(receive(self)) or blocks[-1])
    plan = load_plan(experiment(), slots=100)
    with closing(Threads(tmp_path)) as threads:
        address = threads.radio(plan, profile="pluto", overrides={"radio.uri": iiod().uri}).address
        threads.tx(plan, address)
        threads.rx(plan, address).result()
    first, second = (block.time_s for block in blocks if block and block.new_capture)
    assert began < first < second < time.time()

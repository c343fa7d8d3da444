"""`ota run` as real processes, with real signals."""

import json
import os
import re
import resource
import signal
import sys

import psutil
import pytest

from ota.nodes import supervisor
from ota.nodes.run import run
from ota.pipeline.outcome import RunFailed
from ota.results.run import open_run
from tests.support.nodes import SMALL, slot_lines, until

FOREVER = ("--slots", 10**7)
UNGUARDED_SCRIPT = """
import multiprocessing
import ota

multiprocessing.set_start_method("spawn")
print(ota.run("small.toml", slots=50, record=True).path)
"""


def assert_readable(folder, error):
    """Every line is a whole slot, none is missing, and the summary counts them all."""
    slots, summary = slot_lines(folder), open_run(folder).summary
    assert [slot["slot"] for slot in slots] == [count % 20 for count in range(len(slots))]
    assert (summary["slots_received"], summary["slots_lost"], summary["labels"]) == (
        len(slots),
        0,
        ["simulated"],
    )
    assert slots and error in summary["error"]


def test_the_demo_runs_as_three_processes(start, tmp_path):
    command = start("run", "--slots", 40, "--out", "demo")
    until(lambda: set(command.nodes()) == {"tx", "radio", "rx"})
    assert command.wait() == 0, command.err
    assert not command.survivors()
    headers = r"Layer +DMRS port +CDM group +Codeword +PTRS port +Antennas +Arrived +SINR dB +EVM %"
    assert re.search(f"simulated.*{headers}.*report.html", command.out, re.DOTALL)
    assert "40 of 40 slots" in command.err
    summary = open_run(tmp_path / "demo").summary
    assert [port["port"] for port in summary["ports"]] == [0, 1, 2, 3, 8, 9, 10, 11]
    assert all(f"{port['evm_percent']:.2f}" in command.out for port in summary["ports"])
    assert max(port["evm_percent"] for port in summary["ports"]) < 12.5
    assert (tmp_path / "demo" / "report.html").stat().st_size > 10_000


def test_processes_plain_objects_and_the_recording_agree_in_two_runs_at_once(start, cli, small, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    script = start("script.py", prefix=[sys.executable])
    other = start("run", small, "--slots", 50, "--json")
    assert (script.wait(), other.wait()) == (0, 0), script.err + other.err
    folders = sorted((tmp_path / "captures").iterdir())
    assert cli("run", small, "--slots", 50, "--one-process", "--out", "plain").status == 0
    expected = slot_lines(tmp_path / "plain")
    assert len(expected) == 50 and [slot_lines(folder) for folder in folders] == [expected, expected]
    assert json.loads(other.out) == open_run(tmp_path / "plain").summary

    recording = tmp_path / script.out.strip() / "recording.sigmf-meta"
    assert cli("analyze", recording, "--out", "again").status == 0
    keys = ("slot", "start_sample", "cfo_hz", "evm_percent", "blocks")
    again = slot_lines(tmp_path / "again")
    assert [[slot[key] for key in keys] for slot in again] == [
        [slot[key] for key in keys] for slot in expected
    ]


@pytest.mark.parametrize("name", ["tx", "radio", "rx"])
def test_a_killed_node_ends_the_run_with_its_name(start, small, tmp_path, name):
    command = start("run", small, *FOREVER, "--out", "run")
    command.wait_for_slots(tmp_path / "run")[name].kill()
    assert command.wait() == 1
    assert f"The {name} node was killed by SIGKILL" in command.err and "Traceback" not in command.err
    assert not command.survivors()
    assert_readable(tmp_path / "run", "node")
    assert (tmp_path / "run" / "report.html").exists()


def test_a_stalled_receiver_loses_nothing_and_ctrl_c_leaves_a_readable_run(start, small, tmp_path):
    command = start("run", small, *FOREVER, "--out", "run")
    nodes = command.wait_for_slots(tmp_path / "run")
    assert not [port for node in nodes.values() for port in node.net_connections("inet")]
    nodes["rx"].suspend()
    until(lambda: nodes["radio"].cpu_percent(0.5) < 10)
    before = (tmp_path / "run" / "slots.jsonl").read_bytes().count(b"\n")
    nodes["rx"].resume()
    command.wait_for_slots(tmp_path / "run", before + 200)
    nodes["rx"].suspend()
    os.killpg(command.process.pid, signal.SIGINT)
    assert command.wait() == 130
    assert "EVM" in command.out and "Traceback" not in command.err and not command.survivors()
    assert_readable(tmp_path / "run", "Ctrl-C")


def test_the_nodes_do_not_outlive_a_killed_parent(start, small, tmp_path):
    command = start("run", small, *FOREVER, "--out", "run")
    socket = next(iter(command.wait_for_slots(tmp_path / "run")["radio"].net_connections("unix")), None)
    command.process.kill()
    until(lambda: not command.survivors())
    assert_readable(tmp_path / "run", "is gone")
    assert socket and not os.path.exists(socket.laddr)  # noqa: PTH110


def test_a_full_disk_keeps_the_slots_so_far(start, small, cli, tmp_path):
    command = start("run", small, *FOREVER, "--out", "run")
    rx = command.wait_for_slots(tmp_path / "run")["rx"]
    rx.rlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
    assert command.wait() == 1
    assert "writing failed" in command.err and "Traceback" not in command.err and not command.survivors()
    assert_readable(tmp_path / "run", "writing failed")
    assert cli("report", "run").status == 0


def test_a_node_that_stays_suspended_ends_a_run_over_tcp(monkeypatch, tmp_path):
    monkeypatch.setattr(supervisor, "STALL_S", 0.5)
    monkeypatch.setattr("ota.report.run_page.write_report", lambda run: None)
    # As on Windows, which has no Unix sockets.
    monkeypatch.setattr("zmq.has", lambda feature: False)
    others = set(psutil.Process().children())
    relay = supervisor.Supervisor._relay_progress

    def suspend_rx_once_samples_flow(self, progress, wait):
        def suspend(received, lost):
            if wait:
                self._nodes[0].process.send_signal(signal.SIGSTOP)

        relay(self, suspend, wait)

    monkeypatch.setattr(supervisor.Supervisor, "_relay_progress", suspend_rx_once_samples_flow)
    with pytest.raises(RunFailed, match="rx node was suspended") as failure:
        run(SMALL, slots=10**7, out=tmp_path / "run")
    assert failure.value.run.path == tmp_path / "run"
    assert set(psutil.Process().children()) <= others

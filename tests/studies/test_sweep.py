import csv
import os
import subprocess
import sys
import time

import psutil
import pytest
from scipy import stats

from ota.errors import InputError, RunError
from ota.nodes.run import run
from ota.studies import worker
from ota.studies.sweep import sweep

EXPERIMENT = {
    "carrier": {"prbs": 6},
    "ue": [{"ports": [0, 1], "mcs": 10}],
    "channel": {"model": "TDLB100", "doppler_hz": 200, "snr_db": 12},
}
SNRS = {"channel.snr_db": [6, 12, 18]}


def small(**keys):
    return {"experiment": EXPERIMENT, "stop": {"slots": 40, "drop_slots": 20}} | keys


def table(folder, name="results.csv"):
    with (folder / name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return sweep(small(), SNRS, out=tmp_path_factory.mktemp("sweep"), workers=1)


def test_results_are_tidy_and_labelled(unbroken):
    rows = table(unbroken.path)
    assert [(row["channel.snr_db"], row["drops"], row["labels"]) for row in rows] == [
        (snr, "2", "simulated") for snr in ("6", "12", "18")
    ]
    for metric in "bler", "evm_percent", "nmse_db", "throughput_mbps":
        assert all(
            float(row[f"{metric}_low"]) <= float(row[metric]) <= float(row[f"{metric}_high"]) for row in rows
        )
    assert [row["bler"] for row in table(unbroken.path, "codewords.csv")] == [row["bler"] for row in rows]
    assert float(rows[0]["bler"]) > float(rows[2]["bler"])
    assert (unbroken.path / "report.html").read_text().count("<img") == 4


def test_a_point_of_one_drop_equals_a_run(tmp_path):
    (row,) = sweep(EXPERIMENT, slots=40, out=tmp_path / "sweep").rows
    summary = run(EXPERIMENT, slots=40, out=tmp_path / "run", processes=False).summary
    assert 0 < summary["bler"] < 1
    for metric in "bler", "ber", "throughput_fraction", "throughput_mbps", "evm_percent", "nmse_db":
        assert row[metric] == pytest.approx(summary[metric], rel=1e-4)


def test_designs_that_differ_in_nothing_physical_see_the_same_channel_and_noise(tmp_path):
    first, second, reseeded = sweep(
        small(
            design=[
                {"name": "a"},
                {"name": "b", "set": {"receiver.decode": False}},
                {"name": "c", "set": {"seed": 2}},
            ]
        ),
        out=tmp_path,
        workers=1,
    ).rows
    assert first["nmse_db"] == pytest.approx(second["nmse_db"], abs=1e-3)
    assert first["nmse_db"] != pytest.approx(reseeded["nmse_db"], abs=1e-2)
    assert second["bler"] is None


def test_a_point_stops_at_its_errors_or_else_its_slots(tmp_path):
    stop = {"slots": 95, "errors": 30, "drop_slots": 10, "settle_slots": 7}
    bad, good = sweep(small(stop=stop), {"channel.snr_db": [2, 40]}, out=tmp_path, workers=1).rows
    assert (bad["blocks"], bad["drops"]) == (40, 4)
    assert (good["blocks"], good["slots_received"], good["drops"]) == (95, 95, 10)


def test_no_errors_in_a_channel_that_stands_still_prove_little(tmp_path):
    frozen, cabled = sweep(
        small(set={"channel": {"doppler_hz": 0, "snr_db": 40}}),
        {"channel.model": ["TDLB100", "AWGN"]},
        out=tmp_path,
        workers=1,
    ).rows
    assert frozen["bler"] == cabled["bler"] == 0
    assert frozen["bler_high"] == pytest.approx(stats.binomtest(0, 2).proportion_ci(method="wilson").high)
    assert cabled["bler_high"] == pytest.approx(stats.binomtest(0, 40).proportion_ci(method="wilson").high)


def test_slots_that_are_not_found_are_errors(tmp_path):
    (row,) = sweep(small(), {"channel.snr_db": [-40]}, out=tmp_path).rows
    assert (row["slots_lost"], row["bler"], row["throughput_fraction"], row["evm_percent"]) == (
        40,
        1,
        0,
        None,
    )


def test_the_required_snr_is_where_throughput_crosses_the_target(tmp_path):
    awgn = {"set": {"channel": {"model": "AWGN", "doppler_hz": 0}}}
    (found,) = sweep(small(measure="required-snr", **awgn), out=tmp_path / "search").rows
    snr_db = found["required_snr_db"]
    assert found["margin_db"] == pytest.approx(12 - snr_db)
    assert found["required_snr_db_low"] < snr_db < found["required_snr_db_high"]
    below, above = sweep(
        small(**awgn), {"channel.snr_db": [snr_db - 0.7, snr_db + 0.7]}, out=tmp_path / "b", workers=1
    ).rows
    assert below["throughput_fraction"] < 0.7 < above["throughput_fraction"]


def test_values_can_be_added_and_finished_points_are_not_repeated(unbroken, tmp_path, monkeypatch):
    sweep(small(), {"channel.snr_db": [18, 6]}, out=tmp_path, workers=1)
    with (tmp_path / "points.jsonl").open("ab") as journal:
        journal.write(b'{"format_version": 1, "ke')
    measured, measure = [], worker.measure
    monkeypatch.setattr(worker, "measure", lambda task, radio: measured.append(task) or measure(task, radio))
    assert sweep(small(), SNRS, out=tmp_path, workers=1).rows == unbroken.rows
    assert sweep(small(), SNRS, out=tmp_path, workers=1).rows == unbroken.rows
    assert [task.experiment.channel.snr_db for task in measured] == [12]


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_sweep_killed_on_two_cores_and_resumed_equals_an_unbroken_one(cli, tmp_path):
    arguments = [
        "sweep",
        "ul-1layer",
        "--set",
        "carrier.prbs=6",
        "--vary",
        "channel.snr_db=0 to 11",
        "--slots",
        "100",
    ]
    journal = tmp_path / "killed" / "points.jsonl"
    with subprocess.Popen(
        [sys.executable, "-m", "ota", *arguments, "--out", "killed", "--workers", "2"]
    ) as process:
        try:
            wait_for(lambda: journal.exists() and journal.read_bytes().count(b"\n") >= 1)
            psutil.Process(process.pid).suspend()
            workers = psutil.Process(process.pid).children()
            assert "another sweep is at work" in cli(*arguments, "--out", "killed").err
        finally:
            process.kill()
    assert len(workers) == 2
    wait_for(lambda: all(map(has_ended, workers)))
    kept = journal.read_bytes().count(b"\n")
    assert kept < 12

    resumed = cli(*arguments, "--out", "killed", "--workers", "1")
    assert f"of which {kept} are already finished" in resumed.err
    assert journal.read_bytes().count(b"\n") == 12
    assert cli(*arguments, "--out", "whole", "--workers", "1").status == 0
    assert (tmp_path / "killed/results.csv").read_bytes() == (tmp_path / "whole/results.csv").read_bytes()


def test_a_dask_cluster_gives_the_same_numbers(unbroken, tmp_path):
    import distributed

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        worker_dashboard_address="127.0.0.1:0",
        local_directory=tmp_path / "dask",
    ) as cluster:
        result = sweep(small(), SNRS, out=tmp_path / "out", scheduler=cluster.scheduler_address)
        assert sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()) == 3
    assert result.rows == unbroken.rows


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    import socket

    monkeypatch.setattr("ota.studies.executors.SCHEDULER_TIMEOUT_S", 0.2)
    with socket.socket() as reserved, pytest.raises(RunError, match="No Dask scheduler answers"):
        reserved.bind(("127.0.0.1", 0))
        sweep(small(), out=tmp_path, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


@pytest.mark.parametrize("before_its_task", [False, True])
def test_a_worker_that_dies_ends_the_sweep_with_a_message(before_its_task, tmp_path, monkeypatch):
    class AlreadyDead(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.wait()

    if before_its_task:
        monkeypatch.setattr(subprocess, "Popen", AlreadyDead)
    environment = os.environ | {"PYTHONHOME": str(tmp_path / "nothing")}
    monkeypatch.setattr("ota.studies.executors.child_environment", lambda: environment)
    with pytest.raises(RunError, match="A worker died"):
        sweep(small(), SNRS, out=tmp_path, workers=2)


def test_an_interrupted_sweep_writes_what_it_has(tmp_path):
    def interrupt(done, total, folder):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="1 of 3 points are kept"):
        sweep(small(), SNRS, out=tmp_path, workers=1, progress=interrupt)
    assert len(table(tmp_path)) == 1
    assert "Unfinished: 2 points" in (tmp_path / "report.html").read_text()


def test_a_sweep_overwrites_nothing(unbroken, tmp_path):
    before = {path: path.read_bytes() for path in unbroken.path.iterdir()}
    with pytest.raises(InputError, match="never overwrites"):
        sweep(small(), SNRS, overrides={"seed": 5}, out=unbroken.path)
    assert {path: path.read_bytes() for path in unbroken.path.iterdir()} == before
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="never overwrites"):
        sweep(small(), out=tmp_path)


def test_names_stay_text(cli, tmp_path):
    name = "=1+1 <script>[bold] $x^$"
    (tmp_path / "s.toml").write_text(
        f"name = '{name}'\nexperiment.carrier.prbs = 4\nstop.slots = 2\nvary.seed = [1, 2]\n"
        f"design = [{{name = '{name}'}}, {{name = '_b'}}]\nplot = [{{y = 'evm_percent', x = 'seed'}}]"
    )
    assert name in cli("sweep", "s.toml", "--out", "o", "--workers", "1").out
    assert table(tmp_path / "o")[0]["design"] == f"'{name}"
    assert "<script>" not in (tmp_path / "o/report.html").read_text()

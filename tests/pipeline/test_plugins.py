"""A user's block reaches every place where slots are received."""

import json
import os
import sys
from pathlib import Path

import pytest

import ota
from ota import plugins
from ota.rx.estimation.ls import ls
from tests.support.pages import ROOT

EXAMPLE = ROOT / "examples/wiener.py"
SMALL = {"slots": 4, "carrier": {"prbs": 6}, "ue": [{"ports": [0, 1]}], "channel": {"model": "TDLA30"}}


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    monkeypatch.setattr(plugins, "_blocks", {})
    monkeypatch.setattr(plugins, "_sources", {})
    plugins._load_inherited_and_installed.cache_clear()


def evm(result):
    return [row["evm_percent"] for row in result.rows]


def test_a_function_serves_run_and_analyze_and_is_named(tmp_path):
    def mine(slot):
        return ls(slot)

    plan = ota.compile_plan(SMALL)
    run = ota.run(plan, estimator=mine, equalizer="zf", record=True, out=tmp_path / "run")
    assert (run.summary["estimator"], run.summary["equalizer"]) == ("mine", "zf")
    assert run.summary["nmse_db"] < -20 and "mine" in (run.path / "report.html").read_text()
    assert (
        ota.analyze(run.path, estimator="ls", out=tmp_path / "a").summary["evm_percent"]
        == run.summary["evm_percent"]
    )
    plugins._blocks.clear()
    assert ota.open_run(run.path).plan.experiment.receiver.estimator == "mine"
    with pytest.raises(ota.InputError, match="--plugin"):
        ota.analyze(run.path, out=tmp_path / "b")
    assert not (tmp_path / "b").exists()


def test_a_plugin_and_the_log_reach_the_rx_node(cli):
    arguments = (
        "run",
        "ul-2layer",
        "--slots=4",
        "--json",
        "--set=receiver.estimator=wiener",
        "--plugin",
        EXAMPLE,
    )
    apart, here = cli(*arguments, "-v"), cli(*arguments, "--one-process")
    assert apart.json["estimator"] == "wiener" and apart.json["bler"] == 0
    assert apart.json["evm_percent"] == pytest.approx(here.json["evm_percent"])
    assert "ota.rx" in apart.err and "ota.rx" not in here.err


def test_sweeps_give_the_same_numbers_wherever_they_run(tmp_path):
    import distributed

    plugin = tmp_path / "plugin.py"
    plugin.write_text(EXAMPLE.read_text())
    ota.load_plugin(plugin)
    ota.register_estimator("local", lambda slot: ls(slot))
    vary = {"receiver.estimator": ["wiener", "local", "ls"]}
    here = evm(ota.sweep(SMALL, vary, workers=1, out=tmp_path / "here"))
    assert here[0] != here[1] == here[2]
    assert evm(ota.sweep(SMALL, vary, workers=2, out=tmp_path / "cores")) == here
    plugin.unlink()
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        worker_dashboard_address="127.0.0.1:0",
        local_directory=tmp_path / "dask",
    ) as cluster:
        assert evm(ota.sweep(SMALL, vary, scheduler=cluster.scheduler_address, out=tmp_path / "far")) == here


def test_an_installed_package_registers_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "lab-1.dist-info").mkdir()
    (tmp_path / "lab-1.dist-info/METADATA").write_text("Name: lab\nVersion: 1\n")
    (tmp_path / "lab-1.dist-info/entry_points.txt").write_text("[ota.plugins]\nlab = lab_blocks\n")
    (tmp_path / "lab_blocks.py").write_text(EXAMPLE.read_text())
    monkeypatch.syspath_prepend(tmp_path)
    assert plugins.find("estimator", "wiener").origin == "plugin"
    del sys.modules["lab_blocks"]


@pytest.mark.parametrize(
    "name", ["estimation/ls", "estimation/despread", "equalization/zf", "equalization/irc"]
)
def test_a_copy_of_a_shipped_block_is_a_plugin(name, tmp_path):
    function, kind = Path(name).name, "estimator" if "estimation" in name else "equalizer"
    text = (
        ROOT / f"ota/rx/{name}.py"
    ).read_text() + f"\nimport ota\nota.register_{kind}('copy', {function})\n"
    (tmp_path / "copy.py").write_text(text)
    ota.load_plugin(tmp_path / "copy.py")
    vary = {f"receiver.{kind}": ["copy", function]}
    copy, shipped = evm(ota.sweep(SMALL, vary, workers=1, out=tmp_path / "out"))
    assert copy == shipped


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set=receiver.estimator=jiont"], 'Did you mean "joint"'),
        (["--set=receiver.estimator=../mine.py"], "--plugin"),
        (["--set=receiver.equalizer=os:system"], "registered name"),
        (["--plugin=absent.py"], "absent.py: No such file"),
        (["--plugin=broken.py"], "NameError at broken.py, line 2"),
        (["--plugin=taken.py"], '"ls" is built in'),
    ],
)
def test_a_mistake_is_named_before_anything_runs(cli, arguments, words):
    Path("broken.py").write_text("print('hello')\nnothing\n")
    Path("taken.py").write_text("import ota\nota.register_estimator('ls', print)\n")
    outcome = cli("run", "--json", *arguments)
    assert outcome.status == 2 and words in outcome.json["error"] and not Path("captures").exists()


def test_a_block_that_fails_ends_the_run_with_its_name(cli):
    Path("bad.py").write_text("import ota\nota.register_estimator('bad', lambda slot: slot.nothing)\n")
    outcome = cli(
        "run", "ul-1layer", "--slots=2", "--plugin=bad.py", "--set=receiver.estimator=bad", "--one-process"
    )
    assert outcome.status == 1 and "Traceback" not in outcome.err
    assert '"bad"' in outcome.err and "bad.py, line 2" in outcome.err


def test_the_manual_shows_the_example_as_it_is():
    assert EXAMPLE.read_text() in (ROOT / "docs/extending.md").read_text()


def test_the_example_notebook_runs(tmp_path, monkeypatch):
    notebook = json.loads((ROOT / "examples/own-estimator.ipynb").read_text())
    (tmp_path / "wiener.py").write_text(EXAMPLE.read_text())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(os.environ, "MPLBACKEND", "agg")
    namespace = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    nmse = {
        row["receiver.estimator"]: row["nmse_db"]
        for row in namespace["curves"].rows
        if row["channel.snr_db"] == 10
    }
    assert nmse["joint"] < nmse["wiener"] < nmse["ls"]

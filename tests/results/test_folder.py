import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError
from ota.results.folder import create_run_folder, discard_if_unused
from ota.results.run import open_run
from ota.results.writer import mark_failed
from tests.support.synthetic import (
    add_slots,
    make_plan,
    slot_detail,
    slot_result,
    start_run,
    two_layers,
    write_run,
)

ROOT = Path(__file__).parents[2]
ENDLESS_RUN = """
import itertools, resource, sys
from ota.errors import RunError
from tests.support.synthetic import add_slots, start_run, make_plan

plan = make_plan(record={"channel_every": int(sys.argv[2])})
writer = start_run(sys.argv[1], plan)
writer.checkpoint(slots_lost=3)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
try:
    for count in itertools.count():
        add_slots(writer, plan, [count])
        print(count + 1, flush=True)
except RunError as error:
    writer.close(slots_lost=4, error=str(error))
"""


def endless_run(folder, channel_every, max_file_bytes):
    command = [sys.executable, "-c", ENDLESS_RUN, str(folder), str(channel_every), str(max_file_bytes)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def strict_json(text):
    return json.loads(text, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("finished"), two_layers())


def test_the_files_have_the_designed_keys(finished):
    summary = strict_json((finished.path / "summary.json").read_text())
    assert (
        summary.items()
        >= {"format_version": 1, "radio": "loopback", "slots_received": 41, "slots_lost": 0}.items()
    )
    assert [summary[key] for key in ("cfo_hz", "evm_percent", "bler", "throughput_fraction")] == [
        1000,
        5,
        0,
        1,
    ]
    place = {"ue": 0, "layer": 1, "port": 1, "cdm_group": 0, "codeword": 0, "ptrs_port": None}
    assert summary["ports"][1].items() >= (place | {"evm_percent": 5}).items()
    assert summary["ports"][1]["sinr_db"] == pytest.approx(26)
    line = strict_json((finished.path / "slots.jsonl").read_text().splitlines()[21])
    assert (
        line.items()
        >= {"slot": 1, "start_sample": 77 + two_layers().ofdm.slot_start(21), "cfo_hz": 1000}.items()
    )
    assert line["blocks"][0].items() >= {"ue": 0, "codeword": 0, "crc_ok": True, "sha256": "0" * 64}.items()
    assert finished.experiment == two_layers().experiment


def test_nan_infinity_and_strided_arrays_become_strict_json(tmp_path):
    writer = start_run(tmp_path, two_layers())
    strided = np.array([-np.inf, 0, 3, 0], np.float32)[::2]
    writer.add(slot_result(two_layers(), evm_percent=np.float32("nan"), port_power_db=strided))
    writer.close(slots_lost=0)
    line = strict_json((tmp_path / "slots.jsonl").read_text())
    assert (line["evm_percent"], line["port_power_db"]) == (None, [None, 3])
    assert strict_json((tmp_path / "summary.json").read_text())["evm_percent"] is None


def test_details_come_back_as_written(finished):
    kept = list(finished.details())
    assert [(slot.index, slot.slot) for slot in kept] == [(0, 0), (20, 0), (40, 0)]
    written = slot_detail(two_layers(), 20)
    for name in ("h", "grid_power", "constellation", "leakage", "noise_power", "dmrs_positions"):
        np.testing.assert_allclose(getattr(kept[1], name), getattr(written, name), rtol=1e-6)
    assert [slot.index for slot in finished.details(at_most=1)] == [40]
    assert [slot.index for slot in finished.details(at_most=2)] == [0, 40]


def test_the_rebuilt_summary_equals_the_written_one(finished):
    rebuilt = finished.rebuild_summary()
    for port, written in zip(rebuilt.pop("ports"), finished.summary["ports"], strict=True):
        assert port == pytest.approx(written)
    assert "killed" in rebuilt["error"]
    assert [key for key in rebuilt if rebuilt[key] != finished.summary[key]] == ["error"]


def test_a_run_never_takes_a_used_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    claimed = create_run_folder(tmp_path / "new" / "run", "")
    for out in (tmp_path, tmp_path / "notes.txt", claimed):
        with pytest.raises(InputError, match="never overwrites"):
            create_run_folder(out, "")
    with pytest.raises(InputError, match="cannot make a run folder"):
        create_run_folder(tmp_path / "notes.txt" / "run", "")
    discard_if_unused(claimed)
    assert create_run_folder(claimed, "") == claimed


def test_runs_that_start_together_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        folders = set(pool.map(lambda _: create_run_folder(None, "../../a b/\0"), range(16)))
    assert len(folders) == 16
    assert {folder.parent for folder in folders} == {Path("captures")}


def test_a_killed_writer_loses_no_slot(tmp_path):
    with endless_run(tmp_path, channel_every=2, max_file_bytes=1 << 28) as process:
        for _ in range(50):
            process.stdout.readline()
        process.kill()
        completed = 50 + process.stdout.read().count("\n")
    run = open_run(tmp_path)
    assert run.summary["slots_received"] - completed in (0, 1)
    assert len(run.channel()) >= completed // 2
    assert (run.summary["slots_lost"], run.summary["labels"]) == (3, ["simulated"])
    mark_failed(tmp_path, "The rx node died.")
    assert open_run(tmp_path).summary == run.summary | {"error": "The rx node died."}


@pytest.mark.parametrize("channel_every", [0, 1])
def test_a_full_disk_leaves_whole_lines_and_a_summary(tmp_path, channel_every):
    with endless_run(tmp_path, channel_every, max_file_bytes=70_001) as process:
        completed = len(process.stdout.readlines())
    assert process.returncode == 0
    run = open_run(tmp_path)
    lines = [strict_json(line) for line in (tmp_path / "slots.jsonl").read_text().splitlines()]
    assert run.summary["slots_received"] == len(lines) >= completed > 0
    assert len(list(run.details())) == completed * channel_every
    assert run.summary["slots_lost"] == 4
    assert f"The {len(lines)} slots so far are kept" in run.summary["error"]


def test_ctrl_c_between_a_line_and_its_count_loses_no_slot(tmp_path, monkeypatch):
    writer = start_run(tmp_path, two_layers())
    add_slots(writer, two_layers(), range(2))
    monkeypatch.setattr(writer.tally, "add", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        add_slots(writer, two_layers(), [2])
    assert writer.close(0, error="Interrupted.")["slots_received"] == 3


@given(st.floats(0, 1))
def test_files_cut_at_any_byte_give_the_slots_before_it(tmp_path_factory, finished, share):
    folder = shutil.copytree(finished.path, tmp_path_factory.mktemp("cut"), dirs_exist_ok=True)
    (folder / "summary.json").unlink()
    whole = {}
    for name in ("slots.jsonl", "details.jsonl"):
        content = (folder / name).read_bytes()
        cut = round(share * len(content))
        (folder / name).write_bytes(content[:cut])
        whole[name] = content[: cut + 1].count(b"\n") if cut else 0
    run = open_run(folder)
    assert run.summary["slots_received"] == whole["slots.jsonl"]
    assert len(list(run.details())) == whole["details.jsonl"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("run.json", b'"format_version": 1', b'"format_version": 2', "format_version 2"),
        ("run.json", b'"prbs": 4', b'"prbs": 2', "outside the carrier"),
        ("run.json", b'"ports"', b'"sport"', "ports: Field required"),
        ("summary.json", b'"bler"', b'"blur"', "rebuilt from the slots"),
        ("summary.json", b'"evm_percent": 5.0', b'"evm_percent": "5"', "rebuilt from the slots"),
        ("slots.jsonl", b'{"slot":3,', b'{"slot"', "line 4: damaged"),
        ("slots.jsonl", b'"size":1000', b'"size":"big"', "line 1: damaged"),
        ("slots.jsonl", b'"sent"', b'"Sent"', "neither sent nor nearest"),
        ("summary.json", b'"slots_received": 41', b'"slots_received": 42', "it has 41 lines"),
        ("details.jsonl", b'"offset":0', b'"offset":999999', "shorter than its index"),
        ("details.jsonl", b'"h":[2,', b'"h":[2000000000,', "do not fit"),
    ],
)
def test_damage_is_named(tmp_path, finished, name, old, new, message):
    path = shutil.copytree(finished.path, tmp_path / "run") / name
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        run = open_run(path.parent)
        run.summary, list(run.results()), run.channel()


def test_what_is_no_run_is_named(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_run(tmp_path / "absent")
    with pytest.raises(InputError, match=r"has no run\.json"):
        open_run(tmp_path)


def test_limits_are_checked_on_closing(tmp_path):
    plan = make_plan(limits={"max_evm_percent": 4, "max_bler": 0})
    writer = start_run(tmp_path, plan)
    add_slots(writer, plan, range(2))
    assert writer.close(0)["limits_missed"] == ["limits.max_evm_percent = 4 was missed: evm_percent is 5."]

"""Files of format version 1 must open whole for good. scripts/make-fixtures made them: never edit them."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import sigmf

from ota.radio.profile import load_profile
from ota.results.run import open_run

ROOT = Path(__file__).parents[2]
FIXTURE = ROOT / "tests" / "fixtures" / "format1"
CAPTURES = [FIXTURE / "recording.sigmf-meta", ROOT / "captures" / "example.sigmf-meta"]


def stored_slots(folder=FIXTURE):
    return [json.loads(line) for line in (folder / "slots.jsonl").read_text().splitlines()]


def assert_holds(found, stored):
    """Later versions may add keys, and may not drop or change one."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value)
    elif isinstance(stored, list):
        for item, value in zip(found, stored, strict=True):
            assert_holds(item, value)
    else:
        assert found == (pytest.approx(stored, rel=1e-5, abs=1e-6) if isinstance(stored, float) else stored)


def test_the_stored_summary_follows_from_the_stored_slots():
    run, stored = open_run(FIXTURE), json.loads((FIXTURE / "summary.json").read_text())
    assert (stored["slots_received"], stored["bler"], stored["labels"]) == (3, 0, ["simulated"])
    assert_holds(run.summary, stored)
    assert_holds(run.rebuild_summary() | {"error": None}, stored)
    assert run.slots == stored_slots()


def test_younger_keys_are_filled_in_or_null():
    run = open_run(FIXTURE)
    assert run.summary.keys() == run.rebuild_summary().keys()
    assert (run.summary["estimator"], run.summary["equalizer"]) == ("joint", "mmse")
    assert [run.summary[key] for key in ("events", "port_faults", "slots_missing", "doubts")] == [None] * 4
    for port in run.summary["ports"]:
        assert port["measured_sinr_db"] == pytest.approx(-20 * np.log10(port["evm_percent"] / 100))


def test_every_stored_setting_is_still_read():
    loaded = {
        "experiment.toml": open_run(FIXTURE).experiment,
        "profile.toml": load_profile(FIXTURE / "profile.toml"),
    }
    for name, sections in loaded.items():
        stored = tomllib.loads((FIXTURE / name).read_text())
        assert_holds({"format_version": 1} | sections.model_dump(mode="json"), stored)


def test_the_details_lie_where_the_manual_says():
    content, offset = (FIXTURE / "details.bin").read_bytes(), 0
    kept = list(open_run(FIXTURE).details())
    assert [slot.index for slot in kept] == [0, 2]
    for slot in kept:
        for array in (slot.h, slot.grid_power, slot.constellation, slot.leakage, slot.noise_power):
            assert content[offset : offset + array.nbytes] == array.tobytes()
            offset += array.nbytes
        power_db = 10 * np.log10(np.mean(np.abs(slot.h) ** 2, axis=(0, 2, 3)))
        assert power_db == pytest.approx(stored_slots()[slot.index]["port_power_db"], abs=0.1)
    assert offset == len(content)


def test_the_folder_is_reported_and_exported(cli, tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "run")
    assert cli("report", "run").status == 0
    assert 'alt="Port mapping"' in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert [cli("export", "run", "--out", name).status for name in ("h.npz", "slots.csv")] == [0, 0]
    with np.load(tmp_path / "h.npz") as exported:
        assert exported["h"].shape == (2, 2, 2, 2, 72) and np.isfinite(exported["h"]).all()
    with (tmp_path / "slots.csv").open(newline="") as file:
        assert [row["crc_ok"] for row in csv.DictReader(file)] == ["true"] * 6


@pytest.mark.parametrize("capture", CAPTURES, ids=["fixture", "example"])
def test_the_capture_is_valid_and_decodes_with_no_flags(cli, tmp_path, capture):
    sigmf.fromfile(capture).validate()
    outcome = cli("analyze", capture, "--out", "again", "--json")
    assert outcome.status == 0
    assert (outcome.json["labels"], outcome.json["ber"]) == (["simulated"], 0)
    assert outcome.json["cfo_hz"] == pytest.approx(1500, abs=50)
    for found, stored in zip(stored_slots(tmp_path / "again"), stored_slots(), strict=True):
        assert found["slot"] == stored["slot"]
        assert found["start_sample"] == pytest.approx(stored["start_sample"], abs=2)
        assert_holds(found["blocks"], stored["blocks"])

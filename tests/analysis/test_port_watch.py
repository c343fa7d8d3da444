"""A fault that begins in mid-run is seen and placed, and a passing fade is none."""

from dataclasses import replace

import numpy as np
import pytest

from ota.analysis.inspection import SLOTS_HELD, Inspection
from ota.analysis.port_check import check_ports
from ota.report.compare import Comparison
from ota.report.live.feed import Feed
from ota.report.overview import port_table
from ota.results.folder import create_run_folder
from ota.results.run import open_run
from ota.results.writer import RunWriter
from tests.support.synthetic import make_plan, slot_detail, slot_result

PLAN = make_plan(ue=[{"ports": [0, 1, 2]}], limits={"max_port_faults": 0})
STRAIGHT = np.eye(3)
SWAPPED = STRAIGHT[[0, 2, 1]]
AIR = np.ones((3, 3))
FADED = AIR * [1, 0.01, 1]


def write(folder, gains, close=True):
    """Store a slot for each matrix of gains, [rx, antenna]."""
    writer = RunWriter(create_run_folder(folder, ""), PLAN, "bench", inspector=Inspection(PLAN))
    for count, gain in enumerate(gains):
        detail = slot_detail(PLAN, count)
        writer.add(slot_result(PLAN, count, detail=replace(detail, h=detail.h * gain[..., None, None])))
    writer.close(0) if close else writer.checkpoint(0)
    return open_run(folder)


def faults(run):
    return [(fault["kind"], fault["start_sample"]) for fault in run.summary["port_faults"]]


def start(count):
    return slot_result(PLAN, count).start_sample


@pytest.mark.parametrize(("before", "during", "after"), [(0, 5, 0), (20, 20, 0), (3 * SLOTS_HELD + 1, 1, 30)])
def test_a_swap_is_placed_however_short(tmp_path, before, during, after):
    run = write(tmp_path, [STRAIGHT] * before + [SWAPPED] * during + [STRAIGHT] * after)
    assert faults(run) == [("swapped", start(before))]
    assert "port_faults is 1" in run.summary["limits_missed"][0] and "cables" in run.summary["advice"][0]
    assert [finding.fault for finding in check_ports(run) if finding.kind == "error"] == ["swapped"]
    assert not any("Each cable reaches" in finding.text for finding in check_ports(run))


def test_through_the_air_a_fade_is_no_fault_and_a_chain_that_stays_dead_is(tmp_path):
    passing = write(tmp_path / "a", [AIR] * 20 + [FADED] * 3 + [AIR] * 20 + [SWAPPED])
    assert faults(passing) == passing.summary["limits_missed"] == []
    dead = write(tmp_path / "b", [AIR] * 50 + [FADED] * 10)
    assert faults(dead) == [("missing-port", start(50)), ("dead-tx", start(50))]
    table = port_table(dead.summary)
    columns = dict(zip(table.columns, zip(*table.rows, strict=True), strict=True))
    assert (columns["Antennas"], columns["Arrived"]) == (("0", "1", "2"), ("yes", "NO", "yes"))


def test_the_live_view_a_killed_run_and_a_comparison_show_it(tmp_path):
    killed = write(tmp_path / "killed", [STRAIGHT, SWAPPED], close=False)
    assert faults(killed) == [("swapped", start(1))]
    feed = Feed(killed.path)
    feed.poll(0)
    assert "Cables 1 and 2 are swapped" in feed.snapshot()["notices"][0]["text"]
    comparison = Comparison([write(tmp_path / "good", [STRAIGHT]), killed])
    assert comparison.differences()[0]["port_faults"] == 1
    assert any(notice.text.startswith("B: Port check: Cables 1 and 2") for notice in comparison.notices())


def test_without_a_kept_slot_the_limit_is_not_met(tmp_path):
    writer = RunWriter(create_run_folder(tmp_path, ""), PLAN, "bench", inspector=Inspection(PLAN))
    writer.add(slot_result(PLAN))
    summary = writer.close(0)
    assert summary["port_faults"] is None and "record.channel_every" in summary["limits_missed"][0]

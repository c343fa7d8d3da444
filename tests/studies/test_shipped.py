import csv
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from ota.plan.compile import compile_plan
from ota.studies.loader import load_sweep, studies
from ota.studies.metrics import OFFERED
from ota.studies.points import Options, expand
from ota.studies.sweep import sweep
from ota.studies.worker import measure

NAMES = list(studies())
ROOT = Path(__file__).parents[2]


def test_the_studies_are_listed(cli):
    assert [study["name"] for study in cli("study", "--list", "--json").json] == NAMES
    assert all(name in cli("study", "--list").out for name in NAMES)
    assert "Did you mean orphan-res?" in cli("study", "orphan-re").err


def test_a_printed_copy_runs_as_a_sweep_of_its_own(cli, tmp_path):
    text = cli("study", "td-occ-phase-noise", "--print").out
    head, _, free_running = text.replace("prbs = 24", "prbs = 4").split("[[part]]")
    (tmp_path / "mine.toml").write_text(f"{head}[[part]]{free_running}".replace("[3, 10, 30, 100]", "[100]"))
    document = cli("sweep", "mine.toml", "--quick", "--workers", "1", "--out", "o", "--json").json
    assert document["labels"] == ["simulated", "non-standard", "quick"]
    evm = {
        row["design"]: row["evm_percent"]
        for row in document["points"]
        if row.get("channel.phase_noise_hz") == 100
    }
    assert evm["Frequency codes"] < evm["Time codes"] < evm["Frequency codes, no PTRS"]


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"conformance"}))
def test_the_manual_asks_only_for_what_a_study_draws(name):
    loaded = load_sweep(name).sweep
    drawn = {part.name if loaded.part else "": part for part in loaded.part or [loaded]}
    manual = (ROOT / "docs" / "studies.md").read_text(encoding="utf-8")
    asked = re.findall(rf"<!-- (?:table|picture) {name}: (.*) -->", manual)
    assert asked
    for request in ";".join(asked).split(";"):
        part, _, metrics = request.rpartition(":")
        assert set(metrics.replace(",", " ").split()) <= set(OFFERED[drawn[part.strip()].measure])


def test_the_manuals_tables_are_rewritten_from_results(tmp_path):
    with_tables = runpy.run_path(str(ROOT / "scripts" / "studies"))["with_tables"]
    document = {
        "experiment": {"carrier": {"prbs": 4}, "receiver": {"decode": False}},
        "design": [{"name": "a"}, {"name": "b", "set": {"channel.snr_db": 10}}],
        "stop": {"slots": 8, "drop_slots": 2},
    }
    result = sweep(document, out=tmp_path, workers=1)
    page = with_tables("Text\n<!-- table s: evm_percent -->\n\n| stale |\n\nMore\n", "s", result)
    gap = result.differences[0]
    cell = "**{:.2f}** ({evm_percent_low:.2f} to {evm_percent_high:.2f})".format(
        result.rows[1]["evm_percent"], **gap
    )
    assert "stale" not in page and page.endswith(f"| b | {cell} |\n\nMore\n")
    assert with_tables(page, "s", result) == page


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"conformance"}))
def test_each_part_of_each_study_gives_what_it_draws(name):
    for part in expand(load_sweep(studies()[name]), Options(quick=True, stop={"slots": 8})):
        outcome = measure(part.points[-1].task)
        assert all(outcome.values[plot.y] is not None for plot in part.plots)


def test_published_sequence_figures_are_reproduced_and_misprints_named(tmp_path, tabulated):
    families = [{"family": "qpsk", "lengths": [6, 18, 30]}, {"family": "pi2bpsk", "lengths": [12, 18, 24]}]
    result = sweep(
        {"measure": "sequences", "sequences": families, "plot": [{"y": "papr_db"}]}, out=tmp_path, workers=1
    )
    with (
        (tabulated / "proposals/low-papr-sequences.csv").open() as theirs,
        (tmp_path / "sequences.csv").open() as ours,
    ):
        errors = {}
        for printed, row in zip(csv.DictReader(theirs), csv.DictReader(ours), strict=True):
            errors.setdefault((row["design"], row["length"]), []).append(
                float(printed["papr_db"]) - float(row["papr_db"])
            )
    assert errors.pop(("pi2bpsk", "12")) == pytest.approx([0.3048] * 30, abs=2e-4)
    assert all(abs(error) < 5.1e-5 for some in errors.values() for error in some)
    assert [round(row["mean_correlation"], 4) for row in result.rows[:3]] == [0.3610, 0.2096, 0.1616]
    assert "1.1840" in (tmp_path / "report.html").read_text()


def test_the_ptrs_whose_collision_is_costed_do_collide():
    cost = expand(load_sweep("ptrs-offsets"), Options(quick=True))[2]
    shared = {}
    for point in cost.points:
        first, second = (
            grant.layout.ptrs[0].elements for grant in compile_plan(point.task.experiment).slots[0]
        )
        shared[point.design] = np.isin(first, second).mean()
    assert shared["PTRS meets the other UE's PTRS"] == 1
    assert shared["PTRS meets the other UE's data"] == 0


def test_despreading_leaks_as_the_delay_spread_says():
    keys = {"receiver.estimator": "despread", "channel.delay_spread_ns": 100, "channel.snr_db": 60}
    keys |= {"ue.precoding.prg_size": "wideband", "carrier.prbs": 24}
    points = expand(load_sweep("cover-codes"), Options(overrides=keys, stop={"slots": 60}))[0].points
    for point, length in zip(points, (2, 4), strict=False):
        # The slope of the channel across a code of pilots 60 kHz apart goes to the group's other ports.
        leak = (2 * np.pi * 60e3 * 100e-9) ** 2 * (length**2 - 1) / 12
        assert measure(point.task).values["nmse_db"] == pytest.approx(10 * np.log10(leak), abs=1.5)


def test_collisions_equal_a_count_in_the_table(tabulated):
    with (tabulated / "proposals/ptrs-offsets.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["example"], row["dmrs_type"]) == ("2", "1")]
    expected = sum(a["offset00"] == b["offset01"] for a in rows for b in rows if a is not b)
    pinned = {"ue.0.ptrs.re_offset": 0, "ue.1.ptrs.re_offset": 1}
    point = expand(load_sweep("ptrs-offsets"), Options(overrides=pinned, quick=True))[0].points[2]
    assert measure(point.task).values == {
        "port_pairs": 56,
        "collisions": expected,
        "collision_fraction": expected / 56,
    }

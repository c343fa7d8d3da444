import csv
import shutil

import pytest

import ota
from tests.support.synthetic import make_plan, write_run


def test_a_campaign_of_200_runs_gives_one_table(cli, tmp_path):
    tags = {"x_m": 0.5, "room": "<b>=lab"}
    sections = {"carrier": {"prbs": 6}, "tags": tags, "channel": {"tx_gain_db": [-7], "adc_backoff_db": 20}}
    first = ota.run(sections, slots=2, out=tmp_path / "walk" / "p1", processes=False)
    assert first.summary["ports"][0]["path_gain_db"] == pytest.approx(-7, abs=0.1)
    text = (first.path / "experiment.toml").read_text()
    for number in range(2, 201):
        copy = shutil.copytree(
            first.path, tmp_path / "walk" / f"p{number}", ignore=shutil.ignore_patterns("*.html")
        )
        (copy / "experiment.toml").write_text(text.replace("x_m = 0.5", f"x_m = {number / 2}"))
    outcome = cli("report", "walk", "--json")
    assert outcome.status == 0 and outcome.json["by"] == "tags.x_m"
    with (tmp_path / "walk" / "campaign.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["tags.x_m"]) for row in rows] == [number / 2 for number in range(1, 201)]
    assert float(rows[-1]["path_gain_db"]) == first.summary["ports"][0]["path_gain_db"]
    page = (tmp_path / "walk" / "campaign.html").read_text()
    assert "Campaign of 200 runs" in page and "&lt;b&gt;=lab" in page and "<b>" not in page


def test_runs_without_figures_get_them_and_bad_requests_are_refused(cli, tmp_path):
    for name in "ab":
        write_run(tmp_path / name, make_plan(tags={"room": name}), slots=2, antennas=2)
    rows = cli("report", "a", "b", "--by", "room", "--out", "t.csv", "--json").json["rows"]
    assert [(row["tags.room"], row["path_gain_db"]) for row in rows] == [
        ("a", 0),
        ("a", 0),
        ("b", 0),
        ("b", 0),
    ]
    placed = cli("report", "a", "--set", "sounding.antennas_m=[[0,0],[0,0.05]]", "--json")
    assert placed.json["ports"][0]["angle_deg"] is not None
    for flags, hint in [
        (["--by", "rom"], "Did you mean room?"),
        (["--set", "slots=3"], "Only keys of [sounding]"),
        (["--set", "sounding.antennas_m=[[0,0],[0,1],[0,2]]"], "3 positions for 2 antennas"),
        (["--set", "sounding.antennas_m=[[0,0],[0,0]]"], "two places or more"),
    ]:
        outcome = cli("report", "a", *flags)
        assert outcome.status == 2 and hint in outcome.err

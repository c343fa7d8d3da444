import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from ota.results.tables import write_csv
from tests.support.synthetic import make_plan, slot_detail, two_layers, write_run


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("MAT", loadmat)])
def test_the_channel_is_exported_over_the_allocation(cli, tmp_path, suffix, load):
    plan = make_plan(ue=[{"ports": [0, 2], "first_prb": 1, "prbs": 2}], dmrs={"additional_position": 1})
    run = write_run(tmp_path / "run", plan, antennas=3)
    outcome = cli("export", "run", "--out", f"new/h.{suffix}")
    assert outcome.status == 0 and "simulated" in outcome.out
    exported = dict(load(tmp_path / "new" / f"h.{suffix}"))
    assert exported["h"].shape == (3, 3, 2, 2, 24) and exported["h"].dtype == np.complex64
    np.testing.assert_array_equal(exported["h"][1], slot_detail(plan, 20, antennas=3).h[..., 12:36])
    np.testing.assert_array_equal(exported["h"], run.channel())
    assert exported["start_sample"].ravel().tolist() == [77 + plan.ofdm.slot_start(n) for n in (0, 20, 40)]
    assert exported["dmrs_symbol"].tolist() == [[2, 11]] * 3
    assert exported["port"].ravel().tolist() == [0, 2]
    assert exported["labels"].item() == "simulated"


def test_a_ue_has_no_channel_in_anothers_prbs(tmp_path):
    ues = [{"ports": [0], "first_prb": 0, "prbs": 1}, {"ports": [0], "first_prb": 3, "prbs": 1}]
    h = write_run(tmp_path, make_plan(ue=ues), slots=1).channel()
    np.testing.assert_array_equal(np.isfinite(h[0, 0, :, 0]), np.repeat(np.eye(2, dtype=bool), 12, axis=1))


def test_the_csv_has_a_row_per_slot_and_port(cli, tmp_path):
    write_run(tmp_path / "run", make_plan(name='=SUM(1;2), "ü"'), slots=3, cfo_hz=-12.5)
    assert cli("export", "run", "--out", "slots.csv", "--json").json["labels"] == ["simulated"]
    rows = read_rows(tmp_path / "slots.csv")
    assert [(row["slot"], row["port"]) for row in rows] == [(slot, port) for slot in "012" for port in "01"]
    expected = {
        "cfo_hz": "-12.5",
        "sinr_db": "26.0",
        "delay_ns": "400.0",
        "crc_ok": "true",
        "labels": "simulated",
    }
    assert rows[0].items() >= expected.items()
    assert (rows[1]["nmse_db"], rows[2]["nmse_db"], rows[0]["ptrs_port"]) == ("-20.0", "", "")
    assert rows[0]["name"] == '\'=SUM(1;2), "ü"'


@given(st.text(st.sampled_from("=+-@ \t\r\n,;\"'aé1"), min_size=1))
def test_text_never_becomes_a_formula_or_another_cell(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "text.csv"
    write_csv(path, [{"text": text, "number": -1.5}])
    (row,) = read_rows(path)
    assert row["text"] in (text, f"'{text}") and row["number"] == "-1.5"
    assert not row["text"].lstrip().startswith(("=", "+", "-", "@"))


def test_what_cannot_be_exported_is_refused_and_leaves_no_file(cli, tmp_path, monkeypatch):
    write_run(tmp_path / "run", two_layers())
    write_run(tmp_path / "bare", make_plan(record={"channel_every": 0}))
    monkeypatch.setattr("ota.array_files.MAX_MAT_BYTES", 1000)
    for run, out, hint in [
        ("run", "h.xlsx", ".npz or .mat"),
        ("bare", "h.npz", "channel_every"),
        ("run", "h.mat", "Export to .npz"),
        ("run", "run/run.json/h.csv", "cannot be written"),
        ("absent", "h.csv", "not a run folder"),
    ]:
        outcome = cli("export", run, "--out", out)
        assert outcome.status == 2 and hint in outcome.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bare", "run"]

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from ota.radio.base import Block, RadioStatus
from ota.results.tables import write_csv
from tests.support import air
from tests.support.synthetic import add_slots, make_plan, slot_detail, start_run, two_layers, write_run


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


def test_time_runs_on_through_pauses_and_hdf5_opens_in_xarray(cli, tmp_path):
    import xarray

    plan = make_plan(record={"channel_every": 1}, tags={"x_m": 2.5})
    rate_hz, second = plan.ofdm.sample_rate_hz, plan.ofdm.slot_start(2)
    writer = start_run(tmp_path / "run", plan, RadioStatus(settings={"rx_gain_db": 30, "captures": 2}))
    for start, time_s in (0, 1.7e9), (second, 1.7e9 + 2.5):
        writer.note_block(Block(np.zeros((1, 1), np.complex64), start, True, time_s))
    add_slots(writer, plan, range(4))
    writer.close(0)
    assert cli("export", "run", "--out", "h.h5").status == cli("export", "run", "--out", "h.csv").status == 0
    times = [77 / rate_hz + since for since in (0, 0.5e-3, 2.5, 2.5005)]
    with xarray.open_dataset(tmp_path / "h.h5", engine="h5netcdf") as data:
        assert data.h.dims == ("slot", "rx", "port", "dmrs_position", "subcarrier")
        assert data.time_s.values == pytest.approx(times, abs=1e-6)
        assert data.capture.values.tolist() == [0, 0, 1, 1]
        assert (data.rx_gain_db, data.origin_s, data.tags) == (30, 1.7e9, '{"x_m":2.5}')
    assert float(read_rows(tmp_path / "h.csv")[-1]["time_s"]) == pytest.approx(2.5005, abs=1e-4)
    (tmp_path / "run" / "captures.jsonl").unlink()
    cli("export", "run", "--out", "h.npz")
    assert np.isnan(np.load(tmp_path / "h.npz")["time_s"]).all()
    assert "kept no pilots" in cli("export", "run", "--raw", "--out", "h.npz").err


@pytest.mark.parametrize(
    ("ue", "pilots"),
    [
        ({"ports": [0, 1, 2]}, 0.5),
        ({"ports": [0], "transform_precoding": True, "pi2bpsk": True, "shaping": True}, 0.5),
    ],
)
def test_raw_estimates_are_the_channel_with_the_pilots_noise(cli, tmp_path, ue, pilots):
    plan = make_plan(ue=[ue], carrier={"prbs": 6}, receiver={"decode": False}, record={"channel_every": 1})
    gains = np.exp(1j * np.arange(3 * plan.antennas) ** 2).reshape(3, -1)
    air.stored(tmp_path / "run", plan, air.propagate(plan, [air.fixed(30, gains)], 4, -30, cfo_hz=3000))
    assert cli("export", "run", "--raw", "--out", "h.npz").status == 0
    exported = np.load(tmp_path / "h.npz")
    error = np.abs(exported["ls"] - exported["h"]) ** 2
    assert np.isfinite(error).mean() == pilots
    assert -39 < 10 * np.log10(np.nanmean(error)) < -31

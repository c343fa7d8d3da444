"""PAPR against published values and theory, and the sequences that lower it."""

import csv
from pathlib import Path

import numpy as np
import pytest

from ota.errors import InputError
from ota.experiment.loader import dump_experiment, load_experiment
from ota.nr import low_papr
from ota.plan.compile import compile_plan
from ota.plan.grid.sequence_sets import read_sets
from ota.tx.peaks import measure_peaks
from ota.tx.transmitter import Transmitter
from tests.support.plans import plan_of, transmitter_of

SHAPED = {"transform_precoding": True, "pi2bpsk": True, "shaping": True}


@pytest.fixture
def published(tabulated):
    return tabulated / "proposals/low-papr-sequences.csv"


def test_published_values_are_reproduced_to_four_decimals(cli, published):
    sets = [
        s for name in ("qpsk", "pi2bpsk") for s in cli("papr", "--sequences", name, "--json").json["sets"]
    ]
    ours = {(s["family"], s["length"], row["index"]): row for s in sets for row in s["sequences"]}
    rows = list(csv.DictReader(published.read_text().splitlines()))
    assert len(rows) == len(ours) == 180
    for row in rows:
        key = row["family"], int(row["length"]), int(row["index"])
        assert ours[key]["published_papr_db"] == float(row["papr_db"])
        if key[:2] == ("pi2bpsk", 12):
            assert float(row["papr_db"]) - ours[key]["papr_db"] == pytest.approx(0.3048, abs=1e-4)
        else:
            assert f"{ours[key]['papr_db']:.4f}" == f"{float(row['papr_db']):.4f}"
        if row["cubic_metric_db"]:
            assert f"{ours[key]['cubic_metric_db']:.4f}" == f"{float(row['cubic_metric_db']):.4f}"
    assert [round(s["mean_correlation"], 4) for s in sets[:3]] == [0.3610, 0.2096, 0.1616]
    assert [round(s["max_correlation"], 4) for s in sets[:3]] == [0.8797, 0.5568, 0.4573]
    assert [round(s["mean_papr_db"], 4) for s in sets[3:5]] == [1.1033, 1.2408]
    assert [len(s["misprints"]) for s in sets] == [0, 0, 0, 1, 1, 0]


def test_misprints_are_printed(cli):
    outcome = cli("papr", "--sequences", "pi2bpsk", "--out", "rows.csv")
    assert "0.3048" in outcome.err and "1.1840" in outcome.err and "1.2408" in outcome.out
    assert len(Path("rows.csv").read_text().splitlines()) == 91


def test_cp_ofdm_is_distributed_like_gaussian_noise(cli):
    Path("x.toml").write_text("slots = 60")
    report = cli("papr", "x.toml", "--json", "--out", "ccdf.png").json
    (antenna,), levels = report["antennas"], np.array(report["levels_db"][:80])
    np.testing.assert_allclose(antenna["ccdf"][:80], np.exp(-(10 ** (levels / 10))), rtol=0.1)
    assert antenna["cubic_metric_db"] == pytest.approx((10 * np.log10(6) - 1.52) / 1.85, abs=0.05)
    assert antenna["level_1e-2_db"] == pytest.approx(10 * np.log10(np.log(100)), abs=0.05)
    assert Path("ccdf.png").read_bytes().startswith(b"\x89PNG")


def test_a_recording_of_two_tones(cli):
    tones = 1e-3 * (1 + np.exp(2j * np.pi * (np.arange(4000) + 0.5) / 1000))
    np.concatenate([tones, np.zeros(999)]).astype("<c8").tofile("x.cf32")
    (antenna,) = cli("papr", "x.cf32", "--json").json["antennas"]
    assert antenna["papr_db"] == pytest.approx(10 * np.log10(2), abs=1e-3)
    assert antenna["cubic_metric_db"] == pytest.approx((10 * np.log10(2.5) - 1.52) / 1.85, abs=1e-3)
    assert cli("papr", "x.cf32", "--slots", 2).status == 2


def test_spreading_and_shaping_each_lower_the_peaks():
    ues = {"mcs": 2}, {"mcs": 2, "transform_precoding": True}, SHAPED | {"shaping": False}, SHAPED
    medians = [np.median(measure_peaks(plan_of(ue), 4)[0].data_papr_db) for ue in ues]
    assert (np.diff(medians) < -1).all() and medians[-1] < 2.5
    assert np.mean(np.abs(transmitter_of(SHAPED).frame()) ** 2) == pytest.approx(288 / 512, rel=0.03)


@pytest.mark.parametrize(
    ("family", "prbs"), [(f, n // 6) for f, ns in low_papr.PROPOSED_LENGTHS.items() for n in ns]
)
def test_a_proposed_set_is_sent_by_name_and_from_a_file(published, family, prbs):
    ue = {"prbs": prbs, "transform_precoding": True, "pi2bpsk": family == "pi2bpsk"}
    for name in (family, str(published)):
        transmitter = transmitter_of(ue, dmrs={"sequence": name, "pusch_identity": 47})
        sent = transmitter.grid(0)[0, 2, : 12 * prbs : 2] / 10 ** (3 / 20)
        np.testing.assert_allclose(sent, low_papr.proposed(family, 6 * prbs)[17], atol=1e-6)
        assert transmitter.plan.non_standard


def test_shaped_gold_dmrs_has_lower_peaks_than_zadoff_chu():
    gold, zadoff_chu = (
        measure_peaks(plan_of(SHAPED | {"prbs": 20}, dmrs={"sequence": name, "hopping": "group"}), 20)[0]
        for name in ("gold-pi2bpsk", "standard")
    )
    assert np.median(gold.dmrs_papr_db) < np.median(zadoff_chu.dmrs_papr_db) - 1


def test_a_stored_experiment_needs_no_sequence_file(tmp_path):
    (tmp_path / "own.csv").write_text("Mine\n\nFamily;Sequence\nComplex;2 2i -2 -2j 2 2\n", "utf-16")
    (tmp_path / "x.toml").write_text(
        'dmrs.sequence = "own.csv"\nue = [{ prbs = 1, transform_precoding = true }]'
    )
    (tmp_path / "stored.toml").write_text(dump_experiment(load_experiment(tmp_path / "x.toml")))
    (tmp_path / "own.csv").unlink()
    grid = Transmitter(compile_plan(load_experiment(tmp_path / "stored.toml"))).grid(0)
    np.testing.assert_allclose(grid[0, 2, :12:2] / 10 ** (3 / 20), [1, 1j, -1, -1j, 1, 1], atol=1e-6)


def test_every_bad_row_of_a_sequence_file_is_named():
    good = "1 1 3 3 -1 -3"
    rows = ["8psk,6,0,1", "qpsk,6,0,1 2 3 4 5 6", f"qpsk,12,0,{good}", "pi2bpsk,,0,0 1", f"qpsk,6,x,{good}"]
    rows += ["complex,6,0,nan 1 1 1 1 1", f"qpsk,6,30,{good}"]
    with pytest.raises(InputError) as error:
        read_sets("own.csv", "\n".join(["family,length,index,sequence", *rows]))
    assert [line[:16] for line in str(error.value).splitlines()] == [
        f"own.csv: line {n}:" for n in range(2, 9)
    ]


def test_a_sequence_file_may_have_other_columns_but_not_a_misspelt_one():
    rows = "qpsk,1.0,1 1 1 1 1 1,best\nqpsk,0,3 3 3 3 3 3,"
    (sequences,) = read_sets("own.csv", f"family,index,sequence,remarks\n{rows}").values()
    np.testing.assert_allclose(np.angle(sequences[:, 0]), [3 * np.pi / 4, np.pi / 4])
    with pytest.raises(InputError, match="Did you mean index"):
        read_sets("own.csv", f"family,indx,sequence,remarks\n{rows}")


def test_the_published_comparison_with_lte(cli):
    report = cli("papr", "--sequences", "qpsk", "--against", "lte", "--json").json
    published = [
        (3.6749, 4.2597, 1.1185, 0.3593, 1, 0.3611, 0.9107, 0.707),
        (3.8153, 4.7699, 0.8622, 0.2089, 0.6415, 0.2093, 0.6293, 0.4073),
        (4.0279, 5.8282, 1.0205, 0.1737, 0.3570, 0.1620, 0.6149, 0.3185),
    ]
    sets = report["sets"]
    for row, ours, lte, against in zip(published, sets[:3], sets[3:], report["against"], strict=True):
        keys = "max_papr_db", "mean_cubic_metric_db", "mean_correlation", "max_correlation"
        exact = [*(lte[key] for key in keys), against["mean_correlation"], against["max_correlation"]]
        assert exact == pytest.approx(row[1:7], abs=5.1e-5)
        assert (lte["mean_papr_db"], ours["p95_correlation"]) == pytest.approx((row[0], row[7]), abs=4e-4)

"""A sweep's numbers mean what a run's do."""

import pytest

import ota
from ota.studies.link import measure_link
from ota.studies.schema import StopSection

FADING = {
    "carrier": {"prbs": 6},
    "ue": [{"ports": [0], "mcs": 4}],
    "channel": {"model": "TDLA30", "doppler_hz": 100, "rx_antennas": 1, "snr_db": 20},
    "receiver": {"decode": False},
}


def test_a_point_of_one_drop_has_the_sinr_and_evm_of_the_run(tmp_path):
    run = ota.run(FADING, slots=40, out=tmp_path, processes=False)
    outcome = measure_link(run.plan, StopSection(slots=40))
    for key in "sinr_db", "evm_percent":
        assert outcome.values[key] == pytest.approx(run.summary["ports"][0][key], abs=1e-3)
    assert outcome.warnings == []


def test_a_sweep_warns_of_a_doubtful_sinr_and_shows_a_table_in_a_notebook(tmp_path):
    result = ota.sweep(
        FADING | {"name": "<b>"}, {"channel.doppler_hz": [100, 2000]}, slots=100, workers=1, out=tmp_path
    )
    assert all(row["sinr_db_low"] < row["sinr_db"] < row["sinr_db_high"] for row in result.rows)
    assert "Go by evm_percent" in result.summary["warnings"][0]
    page = result._repr_html_()
    assert page.count("<tr>") == 3 and f"{result.rows[0]['evm_percent']:.2f}" in page
    assert "<b>" not in page and len(page) < 3000


def test_a_codeword_has_no_evm_where_the_rank_may_change():
    plan = ota.compile_plan("8tx", {"carrier.prbs": 4})
    outcome = measure_link(plan, StopSection(slots=4))
    assert outcome.values["evm_percent"] > 0 and outcome.codewords[0]["blocks"] == 4
    assert {row[key] for row in outcome.codewords for key in ("evm_percent", "sinr_db", "nmse_db")} == {None}

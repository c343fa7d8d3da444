"""Sweeps on an emulated Pluto."""

import pytest

import ota
from ota.errors import InputError, RunError
from ota.studies.sweep import sweep
from tests.support.radios import assert_muted, experiment, small_plan

STOP = {"slots": 40, "drop_slots": 10}


def on_pluto(server, vary, out, **options):
    document = {"experiment": experiment(), "stop": STOP}
    return sweep(document, vary, radio="pluto", overrides={"radio.uri": server.uri}, out=out, **options)


def test_gain_is_swept_and_a_point_with_no_signal_is_a_result(iiod, tmp_path, monkeypatch):
    monkeypatch.setattr("ota.pipeline.link.PATIENCE_FRAMES", 2)
    server = iiod(loss_db=30)
    strong, weak, none = on_pluto(server, {"radio.tx_gain_db": [-20, -40, -89]}, tmp_path, workers=2).rows
    assert (strong["slots_received"], strong["drops"], strong["bler"], strong["nmse_db"]) == (40, 4, 0, None)
    assert strong["evm_percent_high"] < weak["evm_percent_low"]
    assert (none["slots_lost"], none["bler"]) == (40, 1)
    assert "simulated" not in strong["labels"]
    assert server.board.muted


def test_a_sweep_retunes_only_for_a_point_that_needs_it(soapy, tmp_path):
    log = tmp_path / "log"
    keys = {"radio.uri": f"driver=otatest,serial=1,loss=96,log={log}", "radio.lead_time_s": 0.01}
    document = {"experiment": experiment(), "stop": {"slots": 10, "drop_slots": 10}}
    vary = {"carrier.frequency_hz": [2.41e9, 2.44e9], "ue.0.mcs": [4, 20], "radio.tx_gain_db": [40, 50]}
    rows = sweep(document, vary, radio="b210", overrides=keys, out=tmp_path / "a").rows
    assert [row["bler"] for row in rows] == [0] * 8
    assert log.read_text().count("open") == 2
    with ota.open_radio("b210", small_plan(), keys) as radio:
        sweep(document, {"ue.0.mcs": [4, 20]}, radio=radio, out=tmp_path / "b")
        assert (log.read_text().count("open"), log.read_text().count("close")) == (3, 2)
    assert_muted(log, 1)


def test_a_lost_radio_keeps_the_finished_points(iiod, tmp_path):
    server = iiod()

    def unplug(done, total, folder):
        if done == 1:
            server.stop()

    with pytest.raises(RunError, match="1 of 2 points are kept"):
        on_pluto(server, {"ue.0.mcs": [4, 10]}, tmp_path, progress=unplug)
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 2


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"channel.snr_db": [0, 10]}, {}, "only the loopback can vary this"),
        ({"radio.tx_gain_db": [-30, 50]}, {}, "radio.tx_gain_db=50"),
        ({"ue.0.mcs": [4]}, {"scheduler": "tcp://127.0.0.1:1"}, "one at a time"),
    ],
)
def test_what_a_radio_cannot_sweep_is_refused_before_anything_is_sent(iiod, tmp_path, vary, options, message):
    with pytest.raises(InputError, match=message):
        on_pluto(iiod(), vary, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()

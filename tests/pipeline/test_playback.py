"""Recordings as real equipment makes them: neighbours, DC off centre, a wrong rate, an unstated frequency."""

import re

import pytest

from tests.support import spoil
from tests.support.plans import plan_of
from tests.support.recordings import analyzed, write_sigmf
from tests.support.streams import sent

CENTRE_HZ = 3.6192e9
CARRIERS = {"30 kHz": {"prbs": 24}, "15 kHz": {"prbs": 15, "scs_khz": 15}}


def transmitted(carrier, slots=10):
    """Return an experiment, another transmitter's samples of it, and their rate."""
    experiment = {"carrier": {"frequency_hz": CENTRE_HZ} | carrier, "ue": [{"ports": [0], "mcs": 20}]}
    plan = plan_of(*experiment["ue"], carrier=experiment["carrier"], seed=99)
    return experiment, spoil.padded(sent(plan, range(slots))), plan.ofdm.sample_rate_hz


def summary_of(folder, samples, rate, experiment, centre_hz=CENTRE_HZ):
    path = write_sigmf(folder / "x", spoil.noisy(samples) / 10, rate, captures=[{"frequency": centre_hz}])
    summary = analyzed(path, experiment)[0]
    assert (summary["block_errors"], summary["slots_lost"], summary["events"]) == (0, 0, [])
    assert summary["evm_percent"] < 1.3 and abs(summary["cfo_hz"]) < 20
    return summary


@pytest.mark.parametrize(("carrier", "spacing_hz"), [("30 kHz", 10e6), ("15 kHz", 3e6)])
def test_a_stronger_carrier_in_the_next_channel_is_filtered_out(tmp_path, carrier, spacing_hz):
    """At 3 MHz the neighbour lies within `receiver.max_cfo_hz` and the filter's transition."""
    experiment, x, rate = transmitted(CARRIERS[carrier])
    other = spoil.delayed(transmitted(CARRIERS[carrier] | {"cell_id": 77})[1], 100)
    x, other = spoil.resampled(x, 2), spoil.resampled(other, 2)
    y = spoil.with_neighbour(x, other, 20, -spacing_hz, 0.96 * spacing_hz, 2 * rate)
    assert any("filtered" in each for each in summary_of(tmp_path, y, 2 * rate, experiment)["warnings"])


@pytest.mark.parametrize(("offset_hz", "db"), [(2e6, 20), (-1.234e6, -25), (5e6, 10)])
def test_the_recorders_dc_is_removed_wherever_it_was_tuned(tmp_path, offset_hz, db):
    experiment, x, rate = transmitted(CARRIERS["30 kHz"])
    y = spoil.with_dc(spoil.shifted(spoil.resampled(spoil.with_dc(x, -30), 2), offset_hz, 2 * rate), db)
    summary = summary_of(tmp_path, y, 2 * rate, experiment, CENTRE_HZ - offset_hz)
    assert summary["carrier_leakage_dbc"] == pytest.approx(-30, abs=1)


@pytest.mark.parametrize(("carrier", "ppm"), [("30 kHz", 1603), ("15 kHz", -400)])
def test_a_wrong_rate_is_corrected_and_named(tmp_path, carrier, ppm):
    experiment, x, rate = transmitted(CARRIERS[carrier], slots=20)
    y = spoil.resampled(x, 1 + 1e-6 * ppm)
    (warning,) = summary_of(tmp_path, y, rate, experiment)["warnings"]
    assert int(re.search(r"--rate (\d+)", warning)[1]) == pytest.approx(
        rate * y.shape[1] / x.shape[1], rel=3e-5
    )


@pytest.mark.parametrize("centre_hz", [CENTRE_HZ, 2.442e9])
def test_an_experiment_with_no_frequency_takes_the_recordings(tmp_path, centre_hz):
    """The second is so near the default that both lie within the recording."""
    experiment, x, rate = transmitted({"frequency_hz": centre_hz})
    assert not summary_of(tmp_path, x, rate, {"ue": experiment["ue"]}, centre_hz)["warnings"]

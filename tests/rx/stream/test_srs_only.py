"""UEs that send nothing but their SRS."""

import numpy as np
import pytest

import ota
from benchmarks.srs_bound import srs_bound_db
from ota.channel.truth import Truth
from ota.pipeline.setup import load_plan
from tests.support.reception import decibels, receive, sent_through


def experiment(srs, **channel):
    usual = {"model": "TDLA30", "rx_antennas": 4, "snr_db": 15, "doppler_hz": 50, "delay_ns": 123_456}
    return {"carrier": {"prbs": 24}, "ue": [{"symbols": 0, "srs": srs}], "channel": usual | channel}


@pytest.mark.parametrize(
    ("srs", "channel"),
    [
        ({"ports": 8}, {"cfo_hz": 3000}),
        ({"ports": 8, "hopping": "group", "offset_slots": 3}, {"cfo_hz": -127_000, "snr_db": 5}),
        ({"ports": 8, "comb": 4}, {"model": "TDLB100", "cfo_hz": 61_000, "dc_db": -20}),
        ({"ports": 2, "c_srs": 7, "b_srs": 1}, {"model": "TDLC300", "clock_ppm": 40}),
        ({"ports": 4, "period_slots": 10}, {"clock_ppm": -80}),
    ],
)
def test_each_port_is_told_from_its_aliases(srs, channel):
    plan = load_plan(experiment(srs, **channel))
    results, truth = receive(plan, sent_through(plan, 200)), Truth(plan)
    assert [result.slot for result in results] == sorted(plan.srs_of(0)) * 10
    assert results[-1].cfo_hz == pytest.approx(channel.get("cfo_hz", 0), abs=300)
    errors = [
        each.h - truth.antenna_channel(each.slot, each.start_sample, each.cfo_hz, 13).swapaxes(0, 1)
        for result in results[15:]
        for each in result.soundings
    ]
    assert decibels(np.nanmean(np.abs(errors) ** 2)) < srs_bound_db(plan) + 2


def test_noise_and_another_sequence_are_not_taken_for_it():
    plan, other = (load_plan(experiment({"ports": 8, "sequence_id": n})) for n in (1, 2))
    quiet = load_plan(experiment({"ports": 8}, snr_db=-30))
    assert receive(plan, sent_through(other, 60)) == receive(plan, sent_through(quiet, 60)) == []


def test_a_run_its_recording_and_a_generated_file(cli):
    sections = experiment({"ports": 4}, model="AWGN", doppler_hz=0, snr_db=30, swap_tx=[0, 2])
    run = ota.run(sections, slots=12, processes=False, record=True, out="run")
    for summary in run.summary, ota.analyze("run", out="again").summary:
        assert (summary["slots_received"], summary["slots_lost"], summary["evm_percent"]) == (12, 0, None)
        assert [fault["kind"] for fault in summary["port_faults"]] == ["swapped"]
    assert cli("export", "run", "--out", "h.h5").status == 0
    assert cli("generate", "run/experiment.toml", "--out", "sent.sigmf-meta", "--slots", 7).status == 0
    found = cli("analyze", "sent.sigmf-meta", "--json").json
    assert found["slots_received"] == 2 and not found["port_faults"]
    assert [port["power_db"] for port in found["ports"]] == pytest.approx(
        [found["ports"][0]["power_db"]] * 4, abs=0.1
    )

"""SRS estimates against the loopback's true channel and the Wiener bound, and where they show."""

import numpy as np
import pytest

import ota
from benchmarks.srs_bound import srs_bound_db
from ota.channel.truth import Truth
from ota.pipeline.setup import load_plan
from tests.support.reception import decibels, receive, sent_through


def sounding_plan(srs, channel, *others, **sections):
    return load_plan(
        {
            "carrier": {"prbs": 24},
            "ue": [{"srs": {"period_slots": 2} | srs}, *others],
            "channel": {"rx_antennas": 4, "doppler_hz": 100, "cfo_hz": 700, "delay_ns": 9000} | channel,
            "receiver": {"decode": False},
            **sections,
        }
    )


def soundings_of(plan, slots):
    return [sounding for result in receive(plan, sent_through(plan, slots)) for sounding in result.soundings]


def error_db(plan, soundings):
    """Return the mean square error over the first UE's ports, each against its own symbols."""
    truth, srs, errors = Truth(plan), plan.ues[0].srs, []
    for each in soundings:
        for port in range(srs.ports):
            symbols = srs.port_symbols(port)
            for first in {srs.first_prb(each.slot, symbol) for symbol in symbols}:
                own = [symbol for symbol in symbols if srs.first_prb(each.slot, symbol) == first]
                true = [
                    truth.antenna_channel(each.slot, each.start_sample, each.cfo_hz, n)[port] for n in own
                ]
                errors.append(
                    (each.h[:, port] - np.mean(true, axis=0))[:, 12 * first : 12 * (first + srs.prbs)]
                )
    return decibels(np.mean(np.abs(errors) ** 2))


@pytest.mark.parametrize(
    ("srs", "model", "snr_db"),
    [
        ({"ports": 8}, "TDLA30", 0),
        ({"ports": 8}, "TDLB100", 25),
        ({"ports": 8, "comb": 4, "hopping": "group"}, "TDLA30", 20),
        ({"ports": 8, "comb": 8, "tdm": True}, "TDLA30", 10),
        ({"ports": 4, "repetition": 2, "cyclic_shift": 5}, "TDLC300", 10),
        ({"ports": 2, "c_srs": 7, "b_srs": 1, "hopping": "sequence"}, "TDLB100", 10),
        ({"ports": 1, "comb": 4, "c_srs": 7, "b_srs": 1, "symbols": 2}, "TDLA30", 20),
    ],
)
def test_within_2_db_of_the_wiener_bound(srs, model, snr_db):
    plan = sounding_plan(srs, {"model": model, "snr_db": snr_db})
    soundings = soundings_of(plan, 120)
    assert len(soundings) == 60
    assert -1 < error_db(plan, soundings[20:]) - srs_bound_db(plan) < 2
    assert np.mean([each.noise_power for each in soundings]) == pytest.approx(
        Truth(plan).noise_power, rel=0.2
    )


@pytest.mark.parametrize("other", [{"cyclic_shift": 2}, {"comb_offset": 1}])
def test_a_ue_that_only_sounds_is_parted_from_one_with_a_pusch(other):
    only_sounds = {"symbols": 0, "srs": {"ports": 2, "period_slots": 2} | other}
    plan = sounding_plan({"ports": 2}, {"model": "TDLA30", "snr_db": 20}, only_sounds)
    last = soundings_of(plan, 30)[-1]
    true = Truth(plan).antenna_channel(last.slot, last.start_sample, last.cfo_hz, 13).swapaxes(0, 1)
    assert (decibels(np.mean(np.abs(last.h - true) ** 2, axis=(0, 2))) < -22).tolist() == [True] * 4


def test_an_srs_in_a_slot_with_no_pusch_comes_with_the_next_result():
    plan = sounding_plan({"ports": 2, "symbols": 14, "repetition": 14}, {"model": "AWGN", "snr_db": 20})
    results = receive(plan, sent_through(plan, 10))
    assert [(result.slot, result.soundings[0].slot) for result in results[1:]] == [
        (3, 2),
        (5, 4),
        (7, 6),
        (9, 8),
    ]


def test_the_srs_shows_what_the_precoder_hides(cli):
    experiment = {
        "carrier": {"prbs": 12},
        "ue": [{"precoding": {"antenna_ports": 4, "tpmi": 12}, "srs": {}}],
        "channel": {"rx_antennas": 4, "snr_db": 35, "swap_tx": [1, 3], "tx_gain_db": [0, 0, -6, 0]},
        "record": {"channel_every": 10},
    }
    run = ota.run(experiment, slots=20, processes=False, record=True, out="run")
    replayed = ota.analyze("run", out="again")
    for each in run, replayed:
        assert [fault["message"][:26] for fault in each.summary["port_faults"]] == [
            "Cables 1 and 3 are swapped"
        ]
        gains = np.array([port["path_gain_db"] for port in each.summary["srs"]["ports"]])
        np.testing.assert_allclose(gains - gains[0], [0, 0, -6, 0], atol=0.2)
    assert "Sounding, by the SRS" in (run.path / "report.html").read_text()
    assert cli("export", "run", "--out", "h.npz").status == 0
    exported = np.load("h.npz")
    assert exported["srs_h"].shape == (2, 4, 4, 144) and exported["srs_slot"].tolist() == [0, 10]
    assert np.abs(exported["srs_h"]).mean(axis=(0, 3)).argmax(axis=0).tolist() == [0, 3, 2, 1]

"""The best rank and TPMI of a sounding, against closed forms and against sending with that precoder."""

from dataclasses import replace

import numpy as np
import pytest

from ota.analysis.precoder_choice import MAX_BITS, rank_precoders
from ota.nr.codebooks import precoders
from tests.support.plans import plan_of
from tests.support.port_rows import receive

COMMON = {"carrier": {"prbs": 8}, "dmrs": {"type": "etype1"}, "record": {"channel_every": 1}}


def sound(ue, **channel):
    plan = plan_of(ue, channel=channel, receiver={"decode": False}, **COMMON)
    return plan, [result.detail for result in receive(plan, 2)]


@pytest.mark.parametrize(
    ("name", "codebook", "tpmi"),
    [
        ("2 ports, fully coherent", "2", 4),
        ("4 ports, fully coherent", "4", 21),
        (None, "codebook1_ng1n2n2", 9),
    ],
)
def test_a_single_beam_gets_the_precoder_that_matches_it(name, codebook, tpmi):
    beam = precoders(codebook, 1)[tpmi][:, 0]
    plan, (detail, _) = sound({"rank": len(beam)})
    h = np.broadcast_to((beam.conj() / np.abs(beam))[:, None, None], detail.h.shape)
    rankings = rank_precoders(plan, [replace(detail, h=h, noise_power=np.full(len(h), 10.0))])
    best = next(ranking.best for ranking in rankings if ranking.codebook == (name or codebook))
    # The sounding's total power, the beam's gain and the receive array each give a factor of the size.
    snr = len(beam) ** 3 / 10
    assert (best.rank, best.tpmi) == (1, tpmi)
    assert best.bits_per_element == pytest.approx(np.log2(1 + snr))
    assert best.lowest_sinr_db == pytest.approx(10 * np.log10(snr))


def test_the_soundings_own_precoder_is_undone():
    ue = {"rank": 8, "precoding": {"codebook": "codebook2"}}
    plan, details = sound(ue, dead_tx=[0, 3, 5], snr_db=15)
    best = next(ranking.best for ranking in rank_precoders(plan, details) if ranking.codebook == "codebook4")
    assert np.flatnonzero(precoders("codebook4", best.rank)[best.tpmi].any(axis=1)).tolist() == [
        1,
        2,
        4,
        6,
        7,
    ]


def test_the_rank_rises_with_the_snr_up_to_the_receive_antennas():
    def best(snr_db):
        plan, details = sound({"rank": 4}, model="TDLA30", rx_antennas=3, snr_db=snr_db)
        return rank_precoders(plan, details)[0].best

    low, high = best(0), best(50)
    assert low.rank < high.rank == 3
    assert high.bits_per_element == pytest.approx(3 * MAX_BITS, rel=0.01)


def test_the_best_tpmi_is_the_best_when_it_is_sent():
    channel = {"model": "TDLA30", "rx_antennas": 2, "snr_db": 20}
    choice = rank_precoders(*sound({"rank": 2}, **channel))[0].by_rank[0]

    def sinr_db(tpmi):
        plan = plan_of({"precoding": {"antenna_ports": 2, "tpmi": tpmi}}, channel=channel, **COMMON)
        return -20 * np.log10(receive(plan, 2)[-1].evm_percent / 100)

    # TPMIs 2 to 5 use both antennas, and so the sounding's total power.
    measured = {tpmi: sinr_db(tpmi) for tpmi in range(2, 6)}
    assert choice.tpmi == max(measured, key=measured.get)
    assert choice.lowest_sinr_db == pytest.approx(measured[choice.tpmi], abs=1)


@pytest.mark.parametrize("ue", [{"rank": 3}, {"rank": 2, "precoding": {"antenna_ports": 4, "tpmi": 14}}])
def test_a_run_that_did_not_sound_every_antenna_gives_no_ranking(ue):
    assert rank_precoders(*sound(ue)) == []

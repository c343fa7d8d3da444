"""What the SNR refers to."""

import numpy as np
import pytest

from ota.analysis.precoder_choice import rank_precoders
from ota.channel.power import hides_precoding, snr_reference
from ota.channel.truth import Truth
from ota.pipeline.link import run_link
from ota.radio.loopback import Loopback
from tests.support.loopback import make_plan


def noise_db(channel, **sections):
    return 10 * np.log10(Truth(make_plan({"snr_db": 0} | channel, **sections)).noise_power)


def with_tpmi(tpmi, codebook="codebook1_ng1n4n1"):
    return [{"precoding": {"codebook": codebook, "tpmi": tpmi}}]


def test_the_transmit_reference_is_the_same_for_every_precoder():
    channel = {"model": "TDLA30", "correlation": "high"}
    designs = with_tpmi(0), with_tpmi(10), with_tpmi(0, "codebook4"), [{"precoding": {"matrix": [[2], [0]]}}]
    assert np.ptp([noise_db(channel, ue=ue) for ue in designs]) > 30
    assert [noise_db(channel | {"snr_reference": "transmit"}, ue=ue) for ue in designs] == pytest.approx(
        [0] * 4
    )


@pytest.mark.parametrize("model", ["AWGN", "TDLA30"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_both_references_agree_without_a_precoder(model, link):
    sections = {"link": link, "ue": [{"ports": [0, 1]}, {"ports": [2]}]}
    transmit = noise_db({"model": model, "snr_reference": "transmit"}, **sections)
    assert transmit == pytest.approx(noise_db({"model": model}, **sections), abs=0.01)


def test_both_references_agree_for_beams_with_no_gain():
    sections = {"link": "downlink", "ue": [{"rank": 4, "precoding": {"antenna_ports": 4, "beams": "dft"}}]}
    transmit = noise_db({"model": "TDLA30", "snr_reference": "transmit"}, **sections)
    assert transmit == pytest.approx(noise_db({"model": "TDLA30"}, **sections), abs=0.01)


def test_cdl_defaults_to_transmit_and_only_received_hides_precoding():
    def experiments(model, tpmis):
        return [make_plan({"model": model}, ue=with_tpmi(tpmi)).experiment for tpmi in tpmis]

    assert [snr_reference(experiments(model, [0])[0]) for model in ("CDL-A", "TDL-A")] == [
        "transmit",
        "received",
    ]
    assert hides_precoding(experiments("TDL-A", [0, 1]))
    assert not hides_precoding(experiments("TDL-A", [1, 1]))
    assert not hides_precoding(experiments("CDL-A", [0, 1]))


@pytest.mark.parametrize("channel", [{"model": "CDL-C"}, {"model": "TDLA30", "correlation": "high"}])
def test_a_sounding_predicts_the_sinr_of_sending_its_choice(channel):
    keys = channel | {"rx_antennas": 4, "snr_db": 15, "snr_reference": "transmit"}
    common = {"carrier": {"prbs": 12}, "dmrs": {"type": "etype1"}, "record": {"channel_every": 1}}

    def receive(ue):
        plan = make_plan(keys, ue=ue, receiver={"decode": False}, **common)
        return plan, [result for result, _ in run_link(plan, Loopback(plan), 8)]

    plan, results = receive([{"ports": [0, 1, 2, 3, 8, 9, 10, 11], "mcs": 0}])
    for ranking in rank_precoders(plan, [result.detail for result in results]):
        choice = ranking.by_rank[0]
        sent = receive(with_tpmi(choice.tpmi, ranking.codebook))[1]
        assert np.mean([result.port_sinr_db for result in sent]) == pytest.approx(
            choice.lowest_sinr_db, abs=1
        )

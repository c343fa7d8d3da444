"""The closed loop, from the keys to the stored run."""

import json
from itertools import pairwise

import numpy as np
import pytest

import ota
from ota.channel.truth import Truth
from ota.errors import InputError
from ota.experiment.adaptation import Steering
from ota.nr import codebooks
from ota.pipeline.link import run_link
from ota.pipeline.setup import load_plan
from ota.plan.dci import dci_fields
from ota.plan.resolve.adaptive import UeGrant, allowed_tpmis
from ota.plan.schedule import UNSTEERED, Schedule
from ota.radio.loopback import Loopback

NARROW = {"carrier.prbs": 8}
FOUR_PORTS = {
    "carrier": {"prbs": 8},
    "ue": [{"rank": "auto", "mcs": "auto", "precoding": {"antenna_ports": 4, "tpmi": "auto"}, "srs": {}}],
    "channel": {"model": "TDLA30", "rx_antennas": 4, "snr_db": 15, "doppler_hz": 10, "delay_ns": 700_000},
}


@pytest.fixture(autouse=True)
def no_report(monkeypatch, request):
    if "page" not in request.node.name:
        monkeypatch.setattr("ota.report.run_page.write_report", lambda run: None)


def results_of(plan, slots):
    return [result for result, _ in run_link(plan, Loopback(plan), slots)]


def bler(results):
    return np.mean([not block.crc_ok for result in results for block in result.blocks])


@pytest.mark.parametrize(
    "keys",
    [
        *({"ue.0.precoding.codebook": name} for name in codebooks.EIGHT_PORT_CODEBOOKS[1:]),
        {"ue.0.ptrs.max_ports": 2, "ue.0.ptrs.association": 6},
        {"ue.0.ptrs": None, "dmrs.type": "type1"},
    ],
)
def test_a_dci_can_signal_every_grant_in_fields_of_one_size(keys):
    plan = load_plan("8tx", {"carrier.prbs": 4, "carrier.scs_khz": 15} | keys)
    schedule, widths = Schedule(plan), set()
    for rank, tpmis in allowed_tpmis(plan.experiment.ue[0]).items():
        for tpmi in tpmis[0], tpmis[-1]:
            (ue,) = schedule.plan_of((UeGrant(0, rank, tpmi, 5),), UNSTEERED).ues
            fields = dci_fields(ue)
            assert (ue.rank, ue.precoding.entries[0].tpmi, len(ue.schemes)) == (rank, tpmi, 1 + (rank > 4))
            assert None not in [field.value for field in fields]
            widths.add(tuple((each.field, each.bits) for each in fields if "_tb" not in each.field))
    assert len(widths) == 1 and rank == 8


def test_the_choice_stays_within_the_ues_coherence():
    plan = load_plan(FOUR_PORTS, {"ue.0.precoding.coherence": "partial", "channel.snr_db": 0})
    used = {(result.grants[0].rank, result.grants[0].tpmi) for result in results_of(plan, 40)}
    # TS 38.211 Tables 6.3.1.5-3, -5, -6 and -7: the last TPMI that is not fully coherent.
    assert len(used) > 1 and all(tpmi <= {1: 11, 2: 13, 3: 2, 4: 2}[rank] for rank, tpmi in used)


@pytest.mark.parametrize(("codebook", "rank"), [("codebook1_ng1n2n2", 1), ("codebook2", 2), ("codebook3", 4)])
def test_the_precoder_is_within_half_a_db_of_a_search_on_the_true_channel(codebook, rank):
    keys = {"ue.0.precoding.codebook": codebook, "ue.0.rank": rank, "ue.0.mcs": 0, "channel.snr_db": 5}
    plan = load_plan("8tx", NARROW | keys)
    truth, table, losses = Truth(plan), codebooks.precoders(codebook, rank), []
    for result in results_of(plan, 100)[10::15]:
        h = truth.antenna_channel(result.slot, result.start_sample, result.cfo_hz, 6)[..., ::4].T
        sinr_db = {}
        for tpmi in allowed_tpmis(plan.experiment.ue[0])[rank]:
            layers = h @ table[tpmi]
            errors = np.linalg.inv(np.eye(rank) + layers.conj().mT @ layers / truth.noise_power)
            sinr_db[tpmi] = 10 * np.log10(np.expm1(-np.log(errors.diagonal(0, 1, 2).real).mean()))
        losses.append(max(sinr_db.values()) - sinr_db[result.grants[0].tpmi])
    assert np.mean(losses) < 0.5 < np.ptp(list(sinr_db.values()))


@pytest.mark.parametrize(("target", "delay"), [(0.1, 4), (0.3, 7)])
def test_the_bler_settles_on_its_target_and_grants_come_after_their_delay(target, delay):
    plan = load_plan(FOUR_PORTS, {"adaptation.target_bler": target, "adaptation.delay_slots": delay})
    results = results_of(plan, 400)
    assert bler(results[80:]) == pytest.approx(target, abs=0.05)
    changes = [later.slot for earlier, later in pairwise(results) if earlier.grants != later.grants]
    assert {slot % 5 for slot in changes[1:]} == {delay % 5}
    assert changes[0] >= delay


def test_the_downlinks_mcs_follows_the_snr():
    experiment = {"link": "downlink", "carrier": {"prbs": 8}, "ue": [{"rank": 2, "mcs": "auto"}]}
    means = []
    for snr_db in 8, 20:
        plan = load_plan(experiment | {"channel": {"model": "TDLA30", "rx_antennas": 4, "snr_db": snr_db}})
        results = results_of(plan, 200)[50:]
        assert bler(results) < 0.17 and {result.grants[0].tpmi for result in results} == {None}
        means.append(np.mean([result.grants[0].mcs for result in results]))
    assert means[1] > means[0] + 8 > 14


def test_paired_ues_share_the_receive_antennas():
    ue = FOUR_PORTS["ue"][0]
    paired = [ue, ue | {"srs": {"comb_offset": 1}}]
    results = results_of(load_plan(FOUR_PORTS | {"ue": paired, "dmrs": {"type": "etype1"}}), 100)[20:]
    assert bler(results) < 0.25
    assert all(2 <= sum(grant.rank for grant in result.grants) <= 4 for result in results)
    assert np.mean([grant.mcs for result in results for grant in result.grants]) > 8


def test_one_process_three_and_the_recording_agree_and_the_page_shows_the_grants(cli):
    one = ota.run("8tx", overrides=NARROW, slots=60, processes=False, record=True, out="one")
    three = ota.run("8tx", overrides=NARROW, slots=60, out="three")
    again = ota.analyze("one", out="again")
    assert one.slots == three.slots and len({json.dumps(slot["grants"]) for slot in one.slots}) > 2
    assert again.slots == [{key: slot[key] for key in again.slots[0]} for slot in one.slots]
    assert list(one.slots[-1]["grants"][0]) == ["ue", "rank", "tpmi", "mcs"]
    assert one.summary["nmse_db"] < -20 and not (one.summary["events"] or one.summary["port_faults"])
    assert "Closed loop" in (one.path / "report.html").read_text()
    assert cli("export", "one", "--out", "h.npz").status == 0
    exported = np.load("h.npz")
    assert np.array_equal(exported["rank"] > 0, np.isfinite(exported["h"]).any(axis=(1, 3, 4)))


def test_the_loop_steers_round_a_blocked_antenna_even_if_it_loses_the_signal():
    plan = load_plan("8tx", NARROW | {"ue.0.precoding.codebook": "codebook4", "ue.0.rank": 1})
    link, results = run_link(plan, Loopback(plan), 200), []
    for result, _ in link:
        results.append(result)
        if len(results) == 30:
            link.loop.steer(Steering(dead_tx=(blocked := result.grants[0].tpmi,)))
    assert 0 < link.slots_lost < 100
    assert blocked not in {result.grants[0].tpmi for result in results[-50:]} and bler(results[-50:]) < 0.3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ue.0.srs": None}, "needs an SRS on all 8"),
        ({"ue.0.ports": [0, 1]}, "Remove ports"),
        ({"receiver.decode": False}, "CRCs"),
        ({"receiver.harq_transmissions": 2}, "retransmissions"),
        ({"receiver.estimator": "ideal"}, "measured values"),
        ({"ue.0.precoding.tpmi": 900}, "TS 38.211 6.3.1.5"),
        ({"ue.0.mcs": "best"}, 'Give a number, or "auto"'),
        ({"link": "downlink"}, "is for the uplink"),
    ],
)
def test_what_auto_cannot_do_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        load_plan("8tx", keys)


def test_a_radio_with_no_way_back_is_refused(cli):
    outcome = cli("run", "8tx", "--radio", "gnuradio", "--out", "run")
    assert outcome.status == 2 and '"auto" needs the loopback' in outcome.err

"""SRS against other implementations' grids, and beside the PUSCH."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from ota.errors import InputError
from ota.nr.srs import BANDWIDTHS
from tests.support import literal
from tests.support.plans import plan_of, transmitter_of
from tests.support.reception import receive, sent_through

VECTORS = Path(__file__).parent.parent / "vectors"
CASES = list(csv.DictReader((VECTORS / "srs.csv").read_text().splitlines()))
KEYS = {
    "ports": "nrofSRS-Ports",
    "comb": "transmissionComb",
    "comb_offset": "combOffset",
    "cyclic_shift": "cyclicShift",
    "symbols": "nrofSymbols",
    "repetition": "repetitionFactor",
    "frequency_position": "freqDomainPosition",
    "frequency_shift": "freqDomainShift",
    "c_srs": "c-SRS",
    "b_srs": "b-SRS",
    "b_hop": "b-hop",
    "sequence_id": "sequenceId",
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_vectors(case):
    phases = np.load(VECTORS / "srs.npz")[case["name"]]
    grids = (phases > 0) * np.exp(2j * np.pi * (phases - 1.0) / 240) / np.sqrt(phases.shape[1])
    srs = {key: int(case[field]) for key, field in KEYS.items()} | {
        "tdm": case["nrofSRS-Ports-n8"] == "ports8tdm",
        "first_symbol": 13 - int(case["startPosition"]),
        "hopping": case["groupOrSequenceHopping"].removesuffix("Hopping"),
    }
    carrier = {"scs_khz": int(case["subcarrierSpacing_khz"]), "prbs": int(case["carrier_prbs"])}
    transmitter = None
    for occasion, expected in zip(case["frame_and_slot"].split(), grids, strict=True):
        frame, slot = map(int, occasion.split(":"))
        if transmitter is None or case["resourceType"] == "aperiodic":
            # An aperiodic SRS is the first occasion of a periodic one.
            timing = {
                "period_slots": case["periodicity_slots"] or 20,
                "offset_slots": case["offset_slots"] or slot,
            }
            transmitter = transmitter_of({"symbols": 0, "srs": srs | timing}, carrier=carrier)
        plan, sent = transmitter.plan, np.zeros_like(expected)
        if frame == 0:
            sent = transmitter.grid(slot)
            np.testing.assert_array_equal(plan.srs_grid(slot), sent)
        else:
            resource = plan.ues[0].srs
            for port in range(resource.ports):
                for symbol in resource.port_symbols(port):
                    k = resource.subcarriers(port, frame * len(plan.slots) + slot, symbol)
                    sent[port, symbol, k] = resource.values(port, 14 * slot + symbol)
        assert np.abs(sent - expected).max() < 0.014 / np.sqrt(len(sent))


def test_the_bandwidth_table(tabulated):
    rows = json.loads((tabulated / "standard/srs_bandwidths.json").read_text())["rows_by_C_SRS"]
    assert [list(widths) for widths in BANDWIDTHS] == [row[::2] for row in rows]


def test_srs_is_not_precoded_and_reaches_the_samples():
    precoding = {"antenna_ports": 8, "codebook": "codebook2", "tpmi": 3}
    transmitter = transmitter_of({"srs": {}}, {"rank": 1, "precoding": precoding, "srs": {"comb_offset": 1}})
    plan, grid = transmitter.plan, transmitter.grid(5)
    assert (plan.ues[1].srs.c_srs, list(plan.srs_of(1))) == (7, [0, 5, 10, 15])
    np.testing.assert_array_equal(grid[:, 13], plan.srs_grid(5)[:, 13])
    np.testing.assert_allclose(np.abs(grid[1:, 13, 1::2]), 8**-0.5, atol=1e-6)
    expected = literal.ofdm(grid[8], 30, 512, 5, 2.44e9)
    np.testing.assert_allclose(transmitter.samples(5)[8], expected, atol=1e-4)


@pytest.mark.parametrize(("first_crb", "shift", "first_prb"), [(10, 14, 4), (10, 10, 0), (10, 3, 3)])
def test_the_shift_counts_from_point_a_when_it_reaches_the_carrier(first_crb, shift, first_prb):
    plan = plan_of({"srs": {"frequency_shift": shift, "c_srs": 0}}, carrier={"first_crb": first_crb})
    assert np.flatnonzero(plan.srs_grid(0)[0, 13])[0] == 12 * first_prb


def test_every_pusch_ends_before_the_srs_and_still_decodes():
    plan = plan_of(
        {"ports": [0], "ptrs": {}, "srs": {"ports": 4, "symbols": 4, "offset_slots": 1}},
        {"ports": [2]},
        {"symbols": 0, "srs": {"comb_offset": 1, "offset_slots": 1}},
        channel={"snr_db": 30, "rx_antennas": 8},
    )
    ends = [[grant.layout.parts[0].symbols.stop for grant in grants] for grants in plan.slots[:3]]
    assert ends == [[14, 14], [10, 10], [14, 14]]
    assert (plan.slots[1][0].layout.dmrs_symbols, plan.antennas, len(plan.layers)) == ((2, 9), 6, 2)
    results = receive(plan, sent_through(plan, 8))
    assert [block.crc_ok for result in results for block in result.blocks] == [True] * 16


def test_tdd_keeps_srs_in_the_uplink():
    plan = plan_of({"srs": {"period_slots": 1}}, tdd={"pattern": "DDDSU"})
    assert list(plan.srs_of(0))[:4] == [3, 4, 8, 9]
    with pytest.raises(InputError, match="Use an offset such as 3"):
        plan_of({"srs": {}}, tdd={"pattern": "DDDSU"})


@pytest.mark.parametrize(
    ("ues", "message"),
    [
        ([{"symbols": 14, "srs": {}}], "must end before the UE's SRS"),
        (
            [{"ports": [0], "srs": {}}, {"ports": [2], "symbols": 14}],
            "ue.1.symbols: the PUSCH lies on the SRS",
        ),
        ([{"srs": {"ports": 2}}, {"srs": {"cyclic_shift": 4}}], "cyclic shift of one of ue.0"),
        ([{"srs": {"ports": 2}, "precoding": {"antenna_ports": 4, "tpmi": 0}}], "TPMI is for 4 ports"),
        ([{"srs": {"period_slots": 3}}], "3 is no period"),
    ],
)
def test_rules_can_be_waived(ues, message):
    with pytest.raises(InputError, match=message):
        plan_of(*ues)
    assert any(message in line for line in plan_of(*ues, strict=False).non_standard)


@pytest.mark.parametrize(
    ("srs", "message"),
    [
        ({"ports": 4, "tdm": True}, "for 8 ports"),
        ({"comb_offset": 2}, "Use 0 to 1"),
        ({"comb": 8, "cyclic_shift": 6}, "Use 0 to 5"),
        ({"symbols": 4, "repetition": 3}, "does not divide"),
        ({"symbols": 2, "first_symbol": 13}, "do not fit"),
        ({"offset_slots": 5}, "Use 0 to 4"),
        ({"c_srs": 9}, "reaches PRB 31"),
        ({"freqScalingFactor": 2}, "partial sounding"),
        ({"cyclicShiftHopping": {"hoppingId": 1}}, "cyclic-shift hopping"),
        ({"comb_offset_hopping": True}, "comb-offset hopping"),
    ],
)
def test_what_cannot_be_sent_is_refused(srs, message):
    with pytest.raises(InputError, match=message):
        plan_of({"srs": srs}, strict=False)


def test_what_a_user_is_told():
    assert not plan_of({"srs": {"ports": 2}}, {"srs": {"cyclic_shift": 2}}).notes
    assert "not orthogonal" in plan_of({"srs": {}}, {"srs": {"sequence_id": 2}}).notes[0]
    assert "sends only SRS" in plan_of({"srs": {"symbols": 14, "period_slots": 1}}).notes[0]
    assert "slot 0, 10 of each frame" in plan_of({"srs": {"symbols": 12, "period_slots": 10}}).notes[0]
    assert not plan_of({"srs": {"b_srs": 1}}).non_standard
    for srs in ({"b_srs": 2}, {"period_slots": 8}):
        assert "only the first frame" in plan_of({"srs": srs}).non_standard[0]


def test_show(cli):
    outcome = cli("show", "demo", "--set", "ue.0.srs.tdm=true", "--set", "ue.0.symbols=none", "--json")
    assert outcome.json["srs"][0]["ports"][6] == {
        "port": 1006, "antenna": 6, "symbols": [13], "cyclic_shift": 4, "comb_offset": 0
    }  # fmt: skip
    text = cli("show", "ul-1layer", "--set", "ue.0.srs.ports=4", "--set", "ue.0.symbols=0").out
    assert "SRS of UE 0: slots 0,5,10,15, PRBs 0-23" in text
    assert "R   R   R" in text


def test_generate_writes_the_ports_of_all_ues(cli):
    Path("x.toml").write_text(
        "ue = [{ symbols = 0, srs = { ports = 2 } }, { symbols = 0, srs = { offset_slots = 1 } }]"
    )
    assert cli("generate", "x.toml", "--out", "x.npz", "--slots", 3).status == 0
    written = np.load("x.npz")
    assert written["srs"].any(axis=(2, 3)).tolist() == [[1, 1, 0], [0, 0, 1], [0, 0, 0]]
    np.testing.assert_array_equal(written["srs"], written["grid"])

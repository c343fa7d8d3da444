"""Allocations, SS blocks, TRPs and defaults, against values worked out from the standard."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError
from ota.nr import ssb
from ota.tx.transmitter import Transmitter
from tests.support.plans import plan_of

DFTS = {"transform_precoding": True}


def layout_of(*ues, slot=0, **sections):
    return plan_of(*ues, **sections).slots[slot][0].layout


def prb_spans(layout):
    return [(part.subcarriers.start // 12, part.subcarriers.stop // 12) for part in layout.parts]


def scheduled_slots(plan):
    return [slot for slot, grants in enumerate(plan.slots) if grants]


@pytest.mark.parametrize(("prbs", "size"), [(1, 128), (24, 512), (51, 1024), (106, 2048), (275, 4096)])
def test_the_default_fft_is_the_smallest_power_of_two(prbs, size):
    assert plan_of(carrier={"prbs": prbs}).ofdm.fft_size == size


def test_defaults_follow_from_the_ports():
    plan = plan_of({"ports": [0, 1, 4, 5, 10]}, dmrs={"type": "type2"})
    assert (plan.ues[0].dmrs_length, plan.ues[0].cdm_groups_without_data) == (2, 3)
    assert plan.slots[0][0].layout.dmrs_symbols == (2, 3, 10, 11)


def test_pi2bpsk_needs_no_mcs():
    assert layout_of({**DFTS, "pi2bpsk": True}).codewords[0].transport.modulation_order == 1


@pytest.mark.parametrize(
    ("ue", "dmrs", "symbols", "standard"),
    [
        ({}, {"before_rrc": True}, (2, 7, 11), True),
        ({"frequency_hopping": "intra-slot", "prbs": 6}, {"before_rrc": True}, (2, 6, 7, 11), True),
        ({"mapping": "B", "first_symbol": 9, "symbols": 2}, {}, (9,), True),
        (
            {"mapping": "B", "first_symbol": 1, "symbols": 11, "prbs": 6, "frequency_hopping": "intra-slot"},
            {},
            (1, 5, 6, 10),
            True,
        ),
        ({}, {"symbols": [11, 2, 7]}, (2, 7, 11), False),
        ({}, {"symbols": [0, 12], "length": 2}, (0, 1, 12, 13), False),
        ({}, {"positions": "proposed", "additional_position": 3}, (2, 6, 9, 13), False),
        ({"mapping": "B"}, {"positions": "proposed", "additional_position": 3}, (0, 4, 7, 11), False),
        ({"first_symbol": 4}, {"positions": "proposed"}, (4, 12), False),
    ],
)
def test_dmrs_symbols(ue, dmrs, symbols, standard):
    plan = plan_of(ue, dmrs=dmrs)
    assert plan.slots[0][0].layout.dmrs_symbols == symbols
    assert (plan.non_standard == ()) == standard


def test_a_key_that_no_ue_reads_is_noted():
    dmrs = {"hopping": "group", "scrambling_ids": [5]}
    assert [note.split()[0] for note in plan_of(dmrs=dmrs).notes] == ["dmrs.hopping"]
    assert [note.split()[0] for note in plan_of(DFTS, dmrs=dmrs).notes] == ["dmrs.scrambling_ids"]
    assert plan_of({**DFTS, "ports": [0]}, {"ports": [2]}, dmrs=dmrs).notes == ()


def test_odd_slots_hop_and_wrap_round():
    plan = plan_of({"first_prb": 18, "prbs": 4, "frequency_hopping": "inter-slot", "hop_offset_prbs": 10})
    assert [prb_spans(grants[0].layout) for grants in plan.slots] == [[(18, 22)], [(4, 8)]] * 10


def test_parts_end_at_gaps_and_at_precoding_groups_counted_from_point_a():
    ue = {"prb_set": "0-6,10-11", "precoding": {"antenna_ports": 4, "beams": "cycling", "prg_size": 4}}
    plan = plan_of(ue, link="downlink", carrier={"first_crb": 1})
    assert prb_spans(plan.slots[0][0].layout) == [(0, 3), (3, 7), (10, 11), (11, 12)]
    transmitter = Transmitter(plan)
    weights = plan.ues[0].precoder.repeat(12, axis=0)[:, :, 0].T
    assert not np.allclose(weights[:, 0], weights[:, 36])
    np.testing.assert_allclose(
        transmitter.grid(0)[:, 2], weights * transmitter.reference_signals(0)[0][0, 2], atol=1e-6
    )


@pytest.mark.parametrize(
    ("link", "ue", "slots"),
    [
        ("uplink", {}, [4, 9, 14, 19]),
        ("uplink", {"mapping": "B", "first_symbol": 12}, [3, 4, 8, 9, 13, 14, 18, 19]),
        ("downlink", {}, [s for s in range(20) if s % 5 < 3]),
        ("downlink", {"symbols": 10}, [s for s in range(20) if s % 5 < 4]),
    ],
)
def test_tdd_pattern(link, ue, slots):
    plan = plan_of(ue, link=link, tdd={"pattern": "DDDSU"})
    assert scheduled_slots(plan) == slots
    assert [slot for slot in range(20) if Transmitter(plan).samples(slot).any()] == slots


def test_two_codewords():
    first, second = layout_of({"rank": 7, "mcs": [4, 27], "rv": [0, 2], "rnti": 3}).codewords
    assert (first.layers, second.layers) == (range(3), range(3, 7))
    assert (first.transport.modulation_order, second.transport.modulation_order, second.rv) == (2, 6, 2)
    assert (first.scrambling_seed, second.scrambling_seed) == (3 * 2**15 + 1, 3 * 2**15 + 2**14 + 1)


def test_the_second_block_alone_goes_on_the_first_codeword():
    (codeword,) = layout_of({"rank": 2, "mcs": [26, 4], "rv": [1, 3], "rnti": 3}, link="downlink").codewords
    assert (codeword.transport.modulation_order, codeword.rv, codeword.scrambling_seed) == (
        2,
        3,
        3 * 2**15 + 1,
    )


def test_overhead_and_free_cdm_groups_set_the_block_size():
    # 156 elements a PRB (the cap) at rate 308/1024 give N_info = 938.4; less 18 and the other comb, 757.9.
    assert (
        layout_of({"prbs": 10, "mcs": 4}, dmrs={"cdm_groups_without_data": 1}).codewords[0].transport.size
        == 984
    )
    ue = {"prbs": 10, "mcs": 4, "overhead": 18}
    assert layout_of(ue, dmrs={"cdm_groups_without_data": 2}).codewords[0].transport.size == 768


@pytest.mark.parametrize(
    ("prg_size", "first_trp"), [("wideband", [1, 2, 3, 4, 5]), (2, [1, 4, 5, 8, 9]), (4, [1, 2, 3, 8, 9])]
)
@pytest.mark.parametrize("scheme", ["fdm-a", "fdm-b"])
def test_fdm_schemes(scheme, prg_size, first_trp):
    ue = {"first_prb": 1, "prbs": 9, "multi_trp": scheme, "precoding": {"prg_size": prg_size}, "rnti": 8}
    plan = plan_of({**ue, "ptrs": {"frequency_density": 2}}, link="downlink")
    layout, second_trp = plan.slots[0][0].layout, sorted(set(range(1, 10)) - set(first_trp))
    used = Transmitter(plan).grid(0).reshape(2, 14, 24, 12).any(axis=(1, 3))
    assert [np.flatnonzero(antenna).tolist() for antenna in used] == [first_trp, second_trp]
    assert plan.ues[0].antenna_oscillators == (0, 1)
    assert all(len({prb in first_trp for prb in range(*span)}) == 1 for span in prb_spans(layout))
    assert set(layout.ptrs[0].elements % 288 // 12) == {*first_trp[::2], *second_trp[::2]}
    if scheme == "fdm-b":
        alone = layout_of({"prbs": 5}, link="downlink").codewords[0].transport.size
        assert [(c.rv, c.transport_block, c.transport.size) for c in layout.codewords] == [
            (0, 0, alone),
            (2, 0, alone),
        ]
        assert [sorted(set(c.elements % 288 // 12)) for c in layout.codewords] == [first_trp, second_trp]
        assert len({codeword.scrambling_seed for codeword in layout.codewords}) == 1
    else:
        assert len(layout.codewords) == 1


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_two_trps_or_panels_send_one_and_two_layers(link):
    ue = plan_of({"ports": [0, 2, 3], "multi_trp": "sdm"}, link=link).ues[0]
    assert [ue.antenna_oscillators[np.flatnonzero(column)[0]] for column in ue.precoder[0].T] == [0, 1, 1]


def test_legacy_enhanced_and_dft_spread_ues_share_a_slot():
    enhanced = {"type": "etype1"}
    plan = plan_of(
        {"ports": [0], **DFTS}, {"ports": [2]}, {"ports": [10, 11], "dmrs": enhanced}, strict=False
    )
    assert [ue.antennas for ue in plan.ues] == [range(1), range(1, 2), range(2, 4)]
    pilots = Transmitter(plan).grid(4)[:, 2]
    np.testing.assert_allclose(pilots @ pilots.conj().T / 144, 10**0.3 * np.eye(4), atol=1e-4)


def test_data_is_rate_matched_round_an_ss_block():
    block = {"indices": [0], "case": "B", "first_prb": 1, "subcarrier_offset": 5, "period_ms": 5}
    plan = plan_of({"ptrs": {}}, link="downlink", ssb=block, carrier={"cell_id": 500})
    assert scheduled_slots(plan) == list(range(20)) and plan.non_standard == ()
    transmitter = Transmitter(plan)
    for slot, index in [(0, 0), (10, 4)]:
        grid = transmitter.grid(slot)[0]
        np.testing.assert_array_equal(grid[4:8, 12:264], np.pad(ssb.block(500, index), [(0, 0), (5, 7)]))
        assert grid[4:8, :12].all() and grid[4:8, 264:].all() and grid[[3, 8]].all()
    with_block, without = (plan.slots[slot][0].layout.codewords[0].transport for slot in (0, 1))
    assert with_block.size == without.size and with_block.coded_bits < without.coded_bits


def test_a_ue_skips_a_slot_in_which_its_dmrs_would_meet_an_ss_block():
    plan = plan_of(link="downlink", ssb={})
    assert scheduled_slots(plan) == list(range(1, 20)) and any("slot 0" in note for note in plan.notes)
    samples = Transmitter(plan).samples(0)[0]
    assert np.sum(np.abs(samples) ** 2) == pytest.approx(830 * (1 + 36 / 512), rel=0.03)


def test_puncturing_takes_whole_precoding_groups_from_every_symbol():
    block = {"first_prb": 5, "collision": "puncture"}
    plan = plan_of({"precoding": {"prg_size": 4}}, link="downlink", ssb=block, carrier={"prbs": 32})
    assert prb_spans(plan.slots[0][0].layout) == [(0, 4), (28, 32)]
    grid = Transmitter(plan).grid(0)[0]
    grid[2:6, 60:300] -= ssb.block(1, 0)
    assert not grid[:, 48:336].any() and grid[[2, 11]][:, [0, 336]].all()
    assert any("punctured" in design for design in plan.non_standard)


@pytest.mark.parametrize(
    ("ue", "sections", "words"),
    [
        ({}, {"carrier": {"sample_rate_hz": 20e6}}, "carrier.sample_rate_hz.*5.3.1.*19.2e6"),
        ({}, {"carrier": {"sample_rate_hz": 7.68e6}}, "too low"),
        ({}, {"carrier": {"sample_rate_hz": 1.96608e9}}, "limit"),
        ({"first_prb": 24}, {}, "ue.0.first_prb"),
        ({"prbs": 25, "symbols": 14, "first_symbol": 1}, {}, "ue.0.prbs.*ue.0.symbols"),
        ({"prb_set": [1, 1]}, {}, "twice"),
        ({"prb_set": [1], "prbs": 1}, {}, "not both"),
        ({"symbols": 14}, {"carrier": {"scs_khz": 60, "cyclic_prefix": "extended"}}, "last is 11"),
        ({"symbols": 3}, {}, "4 to 14.*6.4.1.1.3"),
        ({"mapping": "B"}, {"link": "downlink"}, "2 to 13.*7.4.1.1.2"),
        ({"first_symbol": 5}, {}, "do not hold"),
        ({}, {"dmrs": {"length": 2, "additional_position": 2}}, "no position 2"),
        ({"mapping": "B", "symbols": 1}, {"dmrs": {"cdm_groups_without_data": 2}}, "no room for data"),
        ({"symbols": 10}, {"dmrs": {"symbols": [2, 11]}}, "does not fit"),
        ({}, {"dmrs": {"symbols": [2, 3], "length": 2}}, "share a symbol"),
        ({"symbols": 12}, {"dmrs": {"positions": "proposed", "additional_position": 3}}, "do not hold"),
        ({}, {"dmrs": {"reference_crb": 1}}, "reference_crb"),
        ({"mcs": 29}, {}, "ue.0.mcs"),
        ({"frequency_hopping": "inter-slot"}, {}, "second hop"),
        ({"frequency_hopping": "inter-slot", "prbs": 4}, {"link": "downlink"}, "only a PUSCH hops"),
        ({"frequency_hopping": "intra-slot", "prbs": 4}, {"dmrs": {"length": 2}}, "single-symbol"),
        ({"hop_offset_prbs": 4}, {}, "does not hop"),
        ({**DFTS, "prbs": 14}, {}, "prbs = 12"),
        ({**DFTS, "prb_set": [0, 2]}, {}, "adjacent"),
        ({**DFTS, "rank": 2}, {}, "6.3.1.4"),
        ({**DFTS}, {"dmrs": {"type": "type2"}}, "type 1"),
        ({**DFTS, "shaping": True}, {}, "only pi/2-BPSK"),
        ({**DFTS, "prbs": 1, "ptrs": {"groups": 4, "samples_per_group": 4}}, {}, "overlap"),
        ({**DFTS, "prbs": 2}, {"dmrs": {"sequence": "qpsk"}}, "lengths 6, 18, 30"),
        ({}, {"dmrs": {"sequence": "qpsk"}}, "only DFT-s-OFDM"),
        ({"prbs": 1, "multi_trp": "fdm-a"}, {"link": "downlink"}, "second TRP"),
        ({}, {"tdd": {"pattern": "DDU"}}, "divides 20"),
        ({}, {"tdd": {"pattern": "DS"}}, "no slot is left"),
        ({}, {"ssb": {}}, "base station"),
        ({}, {"link": "downlink", "ssb": {"collision": "rate-match"}}, "5.1.4"),
        ({}, {"link": "downlink", "ssb": {"indices": [4]}}, "0 to 3"),
        ({}, {"link": "downlink", "ssb": {}, "carrier": {"prbs": 19}}, "20 PRBs"),
        ({}, {"link": "downlink", "ssb": {}, "tdd": {"pattern": "UD"}}, "slot 0"),
    ],
)
def test_refusals(ue, sections, words):
    with pytest.raises(InputError, match=f"(?s){words}"):
        plan_of(ue, **sections)


@given(
    link=st.sampled_from(["uplink", "downlink"]),
    dmrs_type=st.sampled_from(["type1", "type2", "etype1", "etype2"]),
    rank=st.integers(1, 8),
    prbs=st.sets(st.integers(0, 7), min_size=1),
    start=st.integers(1, 8),
    additional=st.integers(0, 1),
    with_ptrs=st.booleans(),
)
def test_data_and_reference_signals_fill_the_allocation_and_never_overlap(
    link, dmrs_type, rank, prbs, start, additional, with_ptrs
):
    ue = {"rank": rank, "prb_set": sorted(prbs), "first_symbol": start, "mapping": "B", "mcs": 3}
    if with_ptrs and rank <= 4:
        ue["ptrs"] = {"time_density": 2, "frequency_density": 2}
    dmrs = {"type": dmrs_type, "additional_position": additional}
    plan = plan_of(ue, link=link, carrier={"prbs": 8, "scs_khz": 15}, dmrs=dmrs, strict=False)
    transmitter, layout = Transmitter(plan), plan.slots[1][0].layout
    pilots, tracking = transmitter.reference_signals(1)
    data = transmitter.grid(1) - pilots - tracking
    is_data = np.isin(np.arange(14 * 96), layout.codewords[0].elements).reshape(14, 96)
    np.testing.assert_allclose(np.abs(data), np.broadcast_to(is_data, data.shape), atol=1e-5)
    assert not (is_data & (pilots + tracking).any(axis=0)).any()
    allocated = np.outer(np.arange(14) >= start, np.isin(np.arange(96) // 12, list(prbs)))
    others = [symbol for symbol in range(14) if symbol not in layout.dmrs_symbols]
    np.testing.assert_array_equal((is_data | tracking.any(axis=0))[others], allocated[others])

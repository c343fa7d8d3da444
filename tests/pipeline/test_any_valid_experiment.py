"""Whatever the loader and the rules accept comes back through a fading channel."""

from itertools import cycle, islice

from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from ota.errors import InputError
from ota.pipeline.link import run_link
from ota.pipeline.setup import load_plan
from ota.radio.loopback import Loopback

SLOTS = 3
PORTS = {"type1": 4, "type2": 6, "etype1": 8, "etype2": 12}


def one_of(*values):
    return st.sampled_from(values)


def sometimes(one_in):
    return st.integers(1, one_in).map(lambda draw: draw == one_in)


@st.composite
def allocations(draw, link, carrier, adjacent):
    prbs, slot_symbols = carrier["prbs"], 12 if carrier["cyclic_prefix"] == "extended" else 14
    count = draw(one_of(*(n for n in (4, 5, 6, 8, 10, 12, 16, 20) if n <= prbs)))
    ue = {"first_prb": draw(st.integers(0, prbs - count)), "prbs": count}
    if not adjacent and draw(sometimes(4)):
        pairs = draw(st.lists(st.integers(0, prbs // 2 - 1), min_size=2, unique=True))
        ue = {"prb_set": [2 * pair + prb for pair in pairs for prb in (0, 1)]}
    elif link == "uplink" and draw(sometimes(3)):
        second = draw(st.integers(0, prbs - count))
        ue["frequency_hopping"] = draw(one_of("intra-slot", "inter-slot"))
        ue["hop_offset_prbs"] = (second - ue["first_prb"]) % prbs
    if draw(st.booleans()):
        return ue | {"symbols": draw(st.integers(8, slot_symbols))}
    symbols = draw(one_of(10, 7, 6, 4, 2))
    first_symbol = draw(st.integers(0, slot_symbols - symbols))
    return ue | {"mapping": "B", "symbols": symbols, "first_symbol": first_symbol}


@st.composite
def spread_grants(draw):
    pi2bpsk = draw(st.booleans())
    ue = {"transform_precoding": True, "rank": 1, "dmrs": {"hopping": draw(one_of("neither", "group"))}}
    if pi2bpsk:
        ue |= {"pi2bpsk": True, "mcs": 0, "mcs_table": "qam64", "shaping": draw(st.booleans())}
        ue["dmrs"]["low_papr_r16"] = draw(st.booleans())
    if draw(st.booleans()):
        ue["ptrs"] = {"groups": draw(one_of(2, 4)), "samples_per_group": draw(one_of(2, 4))}
    return ue


@st.composite
def cp_ofdm_grants(draw, link, dmrs_type):
    rank = draw(st.integers(1, min(PORTS[dmrs_type], 8)))
    ue = {"rank": rank, "dmrs": {"n_scid": draw(one_of(0, 1)), "low_papr_r16": draw(st.booleans())}}
    if draw(st.booleans()):
        ue["ptrs"] = {
            "time_density": draw(one_of(1, 2, 4)),
            "frequency_density": draw(one_of(2, 4)),
            "re_offset": draw(st.integers(0, 3)),
        }
    if rank <= 4 and draw(sometimes(3)):
        uplink = {"antenna_ports": 4, "tpmi": draw(st.integers(0, 4))}
        downlink = {"antenna_ports": 4, "beams": "cycling", "prg_size": draw(one_of(2, 4))}
        ue["precoding"] = uplink if link == "uplink" else downlink
    if rank <= 2 and draw(sometimes(3)):
        ue["dmrs"]["cdm_groups_without_data"] = 1
    return ue


@st.composite
def experiments(draw):
    link, dmrs_type = draw(one_of("uplink", "downlink")), draw(one_of("type1", *PORTS))
    scs_khz = draw(one_of(30, 15, 60, 120))
    carrier = {
        "scs_khz": scs_khz,
        "prbs": draw(st.integers(4, 24)),
        "first_crb": draw(st.integers(0, 80)),
        "cell_id": draw(st.integers(0, 1007)),
        "frequency_hz": draw(one_of(700e6, 3.51234e9, 28e9)),
        "sample_rate_hz": 1000 * scs_khz * draw(one_of(384, 512)),
        "phase_compensation": draw(st.booleans()),
        "cyclic_prefix": "extended" if scs_khz == 60 and draw(st.booleans()) else "normal",
    }
    spread = link == "uplink" and dmrs_type == "type1" and draw(st.booleans())
    ue = {
        "rnti": draw(st.integers(1, 65518)),
        "mcs": draw(st.integers(0, 16)),
        "mcs_table": draw(one_of("qam64", "qam256", "qam64lowse")),
        **draw(allocations(link, carrier, adjacent=spread)),
        **draw(spread_grants() if spread else cp_ofdm_grants(link, dmrs_type)),
    }
    paired = ue["rank"] <= 2 and "precoding" not in ue and draw(sometimes(3))
    frame = {"tdd": {"pattern": "DDDSU"}} if draw(sometimes(4)) else {}
    if link == "downlink" and carrier["prbs"] >= 20 and scs_khz != 60 and draw(st.booleans()):
        frame["ssb"] = {"collision": draw(one_of("avoid", "puncture"))}
    return frame | {
        "link": link,
        "seed": draw(st.integers(0, 1000)),
        "carrier": carrier,
        "dmrs": {
            "type": dmrs_type,
            "additional_position": draw(st.integers(0, 2)),
            "type_a_position": draw(one_of(2, 3)),
            "unrestricted_scheduling": link == "downlink",
        },
        "ue": [ue, ue | {"rnti": ue["rnti"] + 1}] if paired else [ue],
        "channel": {
            "model": "TDL-A",
            # Twelve ports on two PRBs can be told apart only if the channel changes little over them.
            "delay_spread_ns": 300 / scs_khz,
            "snr_db": 45,
            "rx_antennas": ue["rank"] * (1 + paired) + 3,
            "delay_ns": draw(st.integers(0, 200_000)),
            "cfo_hz": draw(st.integers(-190_000, 190_000)),
        },
    }


def pi2bpsk(seed, cell_id, prbs, first_prb, symbols, low_papr_r16, shaping, cfo_hz=0):
    """Its DMRS may have ripple and nulls, and shaping looks like three paths."""
    ue = {"transform_precoding": True, "pi2bpsk": True, "mcs": 0, "mcs_table": "qam64", "rank": 1, "rnti": 1}
    ue |= {"first_prb": first_prb, "prbs": prbs, "mapping": "B", "symbols": symbols, "first_symbol": 0}
    carrier = {"prbs": prbs + 2, "cell_id": cell_id, "sample_rate_hz": 11520000, "phase_compensation": False}
    channel = {"model": "TDL-A", "delay_spread_ns": 10, "snr_db": 45, "rx_antennas": 4, "cfo_hz": cfo_hz}
    return {
        "seed": seed,
        "carrier": carrier | {"scs_khz": 30, "frequency_hz": 700e6},
        "dmrs": {"additional_position": 0},
        "ue": [ue | {"shaping": shaping, "dmrs": {"low_papr_r16": low_papr_r16}}],
        "channel": channel,
    }


@settings(max_examples=40)
@example(pi2bpsk(0, 299, 4, 0, 10, low_papr_r16=True, shaping=False))
@example(pi2bpsk(3, 320, 2, 1, 10, low_papr_r16=True, shaping=True))
@example(pi2bpsk(9, 362, 16, 1, 10, low_papr_r16=True, shaping=False, cfo_hz=7000))
@example(pi2bpsk(317, 79, 4, 1, 6, low_papr_r16=False, shaping=True))
@given(experiments())
def test_what_is_sent_comes_back(experiment):
    try:
        plan = load_plan(experiment)
    except InputError:
        assume(False)
    assume(not any("code rate" in note for note in plan.notes))
    results = [result for result, _ in run_link(plan, Loopback(plan), SLOTS)]
    scheduled = [slot for slot, grants in enumerate(plan.slots) if grants]
    assert [result.slot for result in results] == list(islice(cycle(scheduled), SLOTS))
    for result in results:
        assert abs(result.cfo_hz - experiment["channel"]["cfo_hz"]) < plan.ofdm.scs_hz / 100
        assert len(result.blocks) == sum(1 + (ue["rank"] > 4) for ue in experiment["ue"])
        assert all(block.crc_ok and block.bit_errors == 0 for block in result.blocks)
        assert result.evm_reference == "sent" and result.evm_percent < 5

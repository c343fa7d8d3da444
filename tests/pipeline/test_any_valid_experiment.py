"""Whatever the loader and the rules accept comes back through a fading channel."""

from itertools import cycle, islice

from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ota.errors import InputError
from ota.pipeline.link import run_link
from ota.pipeline.setup import load_plan
from ota.radio.loopback import Loopback

SLOTS = 3
PORTS = {"type1": 4, "type2": 6, "etype1": 8, "etype2": 12}


@st.composite
def grants(draw, link, dmrs_type, prbs):
    dft = link == "uplink" and dmrs_type == "type1" and draw(st.integers(0, 2)) == 0
    first_prb = 2 * draw(st.integers(0, prbs // 2 - 2))
    ue = {
        "first_prb": first_prb,
        "prbs": draw(st.sampled_from([n for n in (4, 6, 8, 10, 12, 16) if first_prb + n <= prbs])),
        "rank": 1 if dft else draw(st.integers(1, min(PORTS[dmrs_type], 8))),
        "rnti": draw(st.integers(1, 65519)),
        "mcs": draw(st.integers(0, 20)),
        "mcs_table": draw(st.sampled_from(["qam64", "qam256", "qam64lowse"])),
        "transform_precoding": dft,
    }
    if draw(st.booleans()):
        symbols = draw(st.sampled_from([4, 7, 10]))
        ue |= {"mapping": "B", "symbols": symbols, "first_symbol": draw(st.integers(0, 14 - symbols))}
    else:
        ue["symbols"] = draw(st.integers(8, 14))
    if draw(st.booleans()):
        densities = {"time_density": draw(st.sampled_from([1, 2, 4])), "re_offset": draw(st.integers(0, 3))}
        ue["ptrs"] = {"groups": 2, "samples_per_group": 4} if dft else densities
    return ue


@st.composite
def experiments(draw):
    link, dmrs_type = draw(st.sampled_from(["uplink", "downlink"])), draw(st.sampled_from(list(PORTS)))
    scs_khz, prbs = draw(st.sampled_from([15, 30, 60, 120])), draw(st.integers(4, 20))
    ue = draw(grants(link, dmrs_type, prbs))
    paired = ue["rank"] <= 2 and draw(st.booleans())
    return {
        "link": link,
        "seed": draw(st.integers(0, 1000)),
        "carrier": {
            "scs_khz": scs_khz,
            "prbs": prbs,
            "first_crb": 2 * draw(st.integers(0, 40)),
            "cell_id": draw(st.integers(0, 1007)),
            "frequency_hz": draw(st.sampled_from([700e6, 3.51234e9, 28e9])),
            "sample_rate_hz": 1000 * scs_khz * draw(st.sampled_from([384, 512])),
            "phase_compensation": draw(st.booleans()),
        },
        "dmrs": {
            "type": dmrs_type,
            "additional_position": draw(st.integers(0, 2)),
            "type_a_position": draw(st.sampled_from([2, 3])),
            "n_scid": 0 if ue["transform_precoding"] else draw(st.integers(0, 1)),
            "low_papr_r16": not ue["transform_precoding"] and draw(st.booleans()),
        },
        "ue": [ue, ue | {"rnti": ue["rnti"] + 1}] if paired else [ue],
        "channel": {
            "model": "TDLA30",
            "snr_db": 45,
            "rx_antennas": ue["rank"] * (1 + paired) + 3,
            "delay_ns": draw(st.integers(0, 200_000)),
            "cfo_hz": draw(st.integers(-190_000, 190_000)),
        },
    }


@settings(max_examples=25)
@given(experiments())
def test_what_is_sent_comes_back(experiment):
    try:
        plan = load_plan(experiment)
    except InputError:
        assume(False)
    results = [result for result, _ in run_link(plan, Loopback(plan), SLOTS)]
    scheduled = [slot for slot, grants in enumerate(plan.slots) if grants]
    assert [result.slot for result in results] == list(islice(cycle(scheduled), SLOTS))
    for result in results:
        assert abs(result.cfo_hz - experiment["channel"]["cfo_hz"]) < plan.ofdm.scs_hz / 100
        assert len(result.blocks) == sum(1 + (ue["rank"] > 4) for ue in experiment["ue"])
        assert all(block.crc_ok and block.bit_errors == 0 for block in result.blocks)
        assert result.evm_reference == "sent" and result.evm_percent < 5

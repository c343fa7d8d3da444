"""Each kind of allocation comes back through fading, a delay and a frequency offset."""

from itertools import cycle, islice

import pytest

from ota.pipeline.link import run_link
from ota.radio.loopback import Loopback
from tests.support.plans import plan_of

SLOTS = 6
DOWNLINK = {"link": "downlink"}
SHAPED = {"transform_precoding": True, "pi2bpsk": True, "shaping": True}
CASES = {
    "pre-DFT PTRS": (
        [SHAPED | {"ptrs": {"groups": 4, "samples_per_group": 2}}],
        {"dmrs": {"low_papr_r16": True}},
    ),
    "DFT-s beside CP-OFDM": ([SHAPED | {"ports": [0]}, {"ports": [2, 3]}], {}),
    "DFT-s port 7": ([{"transform_precoding": True, "ports": [7]}], {"dmrs": {"hopping": "group"}}),
    "proposed QPSK": ([SHAPED | {"prbs": 5}], {"dmrs": {"sequence": "qpsk"}}),
    "proposed pi/2-BPSK": ([SHAPED | {"prbs": 4}], {"dmrs": {"sequence": "pi2bpsk"}}),
    "intra-slot hopping": ([{"prbs": 8, "frequency_hopping": "intra-slot", "ptrs": {}}], {}),
    "inter-slot hopping": ([{"prbs": 8, "frequency_hopping": "inter-slot", "rank": 2}], {}),
    "mini-slot": ([{"mapping": "B", "first_symbol": 9, "symbols": 2}], {}),
    "gaps": ([{"prb_set": "0-3,8,11-20"}], {}),
    "extended prefix": ([{}], {"carrier": {"scs_khz": 60, "cyclic_prefix": "extended"}}),
    "explicit DMRS": ([{}], {"dmrs": {"symbols": [0, 13]}}),
    "TDD with an SS block": ([{}], DOWNLINK | {"ssb": {}, "tdd": {}}),
    "rate matching": ([{"ptrs": {}}], DOWNLINK | {"ssb": {"case": "B"}}),
    "puncturing": ([{}], DOWNLINK | {"ssb": {"indices": [0, 2], "collision": "puncture"}}),
    "FDM A": ([{"multi_trp": "fdm-a", "rank": 2, "precoding": {"prg_size": 2}}], DOWNLINK),
    "FDM B": ([{"multi_trp": "fdm-b", "ptrs": {}}], DOWNLINK),
    "1+2 layers": ([{"multi_trp": "sdm", "ports": [0, 2, 3]}], DOWNLINK),
}


@pytest.mark.parametrize(("ues", "sections"), CASES.values(), ids=CASES)
def test_what_is_sent_comes_back(ues, sections):
    channel = {"model": "TDLA30", "snr_db": 40, "rx_antennas": 4, "cfo_hz": 900, "delay_ns": 20_000}
    plan = plan_of(*ues, **sections, channel=channel)
    results = [result for result, _ in run_link(plan, Loopback(plan), SLOTS)]
    scheduled = [slot for slot, grants in enumerate(plan.slots) if grants]
    assert [result.slot for result in results] == list(islice(cycle(scheduled), SLOTS))
    for result in results:
        assert [(block.crc_ok, block.bit_errors) for block in result.blocks] == [(True, 0)] * len(ues)
        assert result.evm_percent < 5

import pickle

import numpy as np
import pytest

from tests.support.plans import plan_of, transmitter_of
from tests.support.reception import receive, sent_through


def test_the_receivers_plan_holds_nothing_of_the_channel():
    plan = plan_of({"channel": {"cfo_hz": 777.125}}, channel={"snr_db": 12.625})
    blind = plan.without_channel()
    for value in (777.125, 12.625):
        stored = pickle.dumps(value)[-9:-1]
        assert stored in pickle.dumps(plan)
        assert stored not in pickle.dumps(blind)
    assert blind.slots is plan.slots


def test_a_plan_is_shown_briefly_and_its_name_stays_text():
    plan = plan_of({"ports": [0, 2]}, name="<b>x")
    assert repr(plan) == "<Plan <b>x: uplink, 24 PRBs at 30 kHz, 1 UE, 2 layers, 2 antennas, DMRS type1>"
    html = plan._repr_html_()
    assert "<b>" not in html
    assert html.count("<tr>") == 3


@pytest.mark.parametrize(("power_db", "standard"), [(0, False), (-2.5, False), (3, True)])
def test_the_dmrs_power_can_be_set(power_db, standard):
    transmitter = transmitter_of(
        {"ptrs": {}}, {"ports": [2], "dmrs": {"power_db": 3}}, dmrs={"power_db": power_db}
    )
    dmrs, ptrs = transmitter.reference_signals(0)
    for grid, expected_db in ((dmrs[0], power_db), (dmrs[1], 3), (ptrs[0], 0)):
        assert 20 * np.log10(np.abs(grid[grid != 0])) == pytest.approx(expected_db, abs=1e-4)
    assert (not transmitter.plan.non_standard) == standard


def test_the_code_rate_counts_the_crc():
    # 24 bits and a CRC of 16, on 12 elements of QPSK.
    plan = plan_of({"prbs": 1, "symbols": 2, "mapping": "B", "mcs": 9})
    assert plan.slots[0][0].layout.codewords[0].transport.size == 24
    assert any("code rate reaches 1.67" in note for note in plan.notes)
    assert not plan_of({"prbs": 1, "symbols": 3, "mapping": "B", "mcs": 0}).notes


@pytest.mark.parametrize(("mcs", "rv"), [(12, 0), (13, 0), (2, 3), (12, 3)])
def test_a_block_that_cannot_decode_has_a_note(mcs, rv):
    ptrs = {"groups": 4, "samples_per_group": 4}
    ue = {
        "prbs": 3,
        "symbols": 3,
        "mapping": "B",
        "mcs": mcs,
        "rv": rv,
        "transform_precoding": True,
        "ptrs": ptrs,
    }
    plan = plan_of(ue, carrier={"prbs": 6, "scs_khz": 15}, channel={"snr_db": 40})
    passed = {block.crc_ok for result in receive(plan, sent_through(plan, 4)) for block in result.blocks}
    assert passed == {not plan.notes}

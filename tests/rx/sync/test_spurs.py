"""Carrier leakage and the receiver's DC, added outside the loopback. The noise alone gives 1% EVM."""

import numpy as np
import pytest

from tests.support import spoil
from tests.support.streams import faded, quick_plan, receive, sent

GRANTS = {
    "one layer": ({}, {}),
    "four layers, 15 kHz": ({"ports": [0, 1, 2, 3]}, {"carrier": {"scs_khz": 15, "prbs": 11}}),
    "type 2, data on the DMRS": ({}, {"dmrs": {"type": "type2", "cdm_groups_without_data": 1}}),
    "DFT-s-OFDM": ({"transform_precoding": True}, {"carrier": {"prbs": 12}}),
}


def leakages(results):
    return np.array([result.carrier_leakage_dbc for result in results])


def rms_evm(results):
    return spoil.rms(np.array([result.evm_percent for result in results]))


@pytest.mark.parametrize("grant", GRANTS)
@pytest.mark.parametrize(
    ("dbc", "cfo_hz", "dc_db"), [(-10, 0, -200), (-35, 100, -200), (-10, 11e3, -200), (-25, -3111, 0)]
)
def test_leakage_is_removed_and_reported_at_any_cfo(grant, dbc, cfo_hz, dc_db):
    plan = quick_plan(GRANTS[grant][0], **GRANTS[grant][1])
    x, rate = sent(plan, range(16)), plan.ofdm.sample_rate_hz
    clean = receive(plan, spoil.noisy(spoil.shifted(x, cfo_hz, rate)))
    results = receive(
        plan, spoil.noisy(spoil.with_dc(spoil.shifted(spoil.with_dc(x, dbc), cfo_hz, rate), dc_db))
    )
    assert len(results) == 16 and rms_evm(results) < 1.1 * rms_evm(clean)
    np.testing.assert_allclose(leakages(results), dbc, atol=0.7)
    assert np.isnan(leakages(clean)).all()


def test_leakage_is_followed_as_it_fades():
    plan = quick_plan()
    x, rate = sent(plan, range(40)), plan.ofdm.sample_rate_hz

    def through(y):
        return spoil.noisy(
            spoil.shifted(y, 2040, rate) + 0.5 * spoil.shifted(spoil.delayed(y, 3), 1960, rate)
        )

    assert rms_evm(receive(plan, through(spoil.with_dc(x, -20)))) < 1.1 * rms_evm(receive(plan, through(x)))


@pytest.mark.parametrize("cfo_hz", [200, 30e3, -77e3])
def test_the_receivers_dc_is_no_leakage(cfo_hz):
    plan = quick_plan()
    x = spoil.shifted(sent(plan, range(16)), cfo_hz, plan.ofdm.sample_rate_hz)
    results = receive(plan, spoil.noisy(spoil.with_dc(x, 10)))
    assert rms_evm(results) < 1.1 and not (leakages(results) > -50).any()


@pytest.mark.parametrize(
    ("ue", "sections"),
    [
        ({"ports": [0, 1, 8, 9]}, {"dmrs": {"type": "etype1"}}),
        ({"transform_precoding": True, "prbs": 1, "first_prb": 3}, {"carrier": {"prbs": 6}}),
    ],
    ids=["no spare pilots", "a constant DMRS on the centre PRB alone"],
)
def test_the_channel_is_not_taken_for_leakage(ue, sections):
    channel = {"model": "TDLC300", "doppler_hz": 5, "rx_antennas": 4, "snr_db": 40, "cfo_hz": 1500}
    plan = quick_plan(ue, channel=channel, **sections)
    results = receive(plan, faded(plan, range(24)))
    assert len(results) == 24 and np.isnan(leakages(results)).all()

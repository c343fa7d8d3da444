"""Echoes, late ports and other transmitters, added outside the loopback."""

import numpy as np
import pytest

from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from ota.rx.sync.acquisition import Acquirer
from tests.support import spoil
from tests.support.streams import quick_plan, receive, sent

START = 1000
DESIGNS = {
    "type1": ({"ports": [0, 1]}, {}),
    "type2": ({"ports": [0]}, {"dmrs": {"type": "type2"}, "carrier": {"scs_khz": 15, "prbs": 25}}),
    "etype1": ({"ports": [0, 1, 8, 9]}, {"dmrs": {"type": "etype1"}}),
    "etype2": ({"ports": [0, 1, 12, 13]}, {"dmrs": {"type": "etype2"}, "link": "downlink"}),
    "DFT-s-OFDM": ({"transform_precoding": True}, {"carrier": {"scs_khz": 60, "prbs": 18}}),
    "extended": ({}, {"carrier": {"scs_khz": 60, "prbs": 11, "cyclic_prefix": "extended"}}),
}


def plan_and_signal(design, slots=4):
    """The payload is not the plan's, so only the DMRS and the prefixes can help."""
    ue, sections = DESIGNS[design]
    plan = quick_plan(ue, record={"channel_every": 1}, **sections)
    other = compile_plan(load_experiment(plan.experiment, {"seed": 99}))
    return plan, spoil.padded(sent(other, range(slots)), START)


def with_echo_on_two_arrays(x, samples, db):
    """Their nulls differ, so that even an equal echo leaves every subcarrier usable."""
    echo = 10 ** (db / 20) * spoil.delayed(x, samples)
    return np.vstack([x + echo, x - echo]) / np.sqrt(2 + 2 * 10 ** (db / 10))


def impaired(plan, x, cfo_hz=23e3):
    return spoil.noisy(spoil.shifted(x, cfo_hz, plan.ofdm.sample_rate_hz))


def noise_evm_percent(plan):
    """At 40 dB, when the layers share unit power."""
    return np.sqrt(len(plan.received_layers))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("prefixes", "db"), [(0.6, 0), (0.88, 0), (0.9, 3), (0.7, 15), (0.9, -15)])
def test_any_two_paths_within_the_prefix_cost_nothing(design, prefixes, db):
    plan, x = plan_and_signal(design)
    y = impaired(plan, with_echo_on_two_arrays(x, round(prefixes * plan.ofdm.short_cp), db))
    results = receive(plan, y)
    assert len(results) == 4
    assert abs(results[0].start_sample - START) <= 1
    assert max(result.evm_percent for result in results) < 1.15 * noise_evm_percent(plan)
    assert max(result.port_isi_db.max() for result in results) < -40
    assert max(result.residual_db for result in results) < 1


@pytest.mark.parametrize("design", ["type1", "etype1", "etype2"])
@pytest.mark.parametrize("late_db", [-10, 10])
def test_ports_anywhere_within_the_prefix_keep_their_power_and_delay(design, late_db):
    plan, x = plan_and_signal(design)
    late = np.arange(len(x)) % 2
    results = receive(
        plan, impaired(plan, spoil.delayed(x, 33 * late) * 10 ** (late_db * late / 20)[:, None])
    )
    powers = results[-1].port_power_db
    np.testing.assert_allclose(powers - powers[0], late_db * late, atol=0.1)
    np.testing.assert_allclose(results[-1].port_delay_s * plan.ofdm.sample_rate_hz, 33 * late, atol=0.3)
    assert abs(10 * np.log10(results[-1].noise_power) + 40) < 1


def test_ues_on_other_prbs_may_be_a_prefix_apart():
    plan = quick_plan({"prbs": 12, "ports": [0]}, {"first_prb": 12, "prbs": 12, "ports": [0]})
    x = spoil.delayed(spoil.padded(sent(plan, range(4))), [32, 0])
    results = receive(plan, impaired(plan, x[:1] + 0.2 * x[1:]))
    np.testing.assert_allclose(results[-1].port_evm_percent, [1, 5], rtol=0.1)


@pytest.mark.parametrize(
    ("design", "prefixes", "db"),
    [("type1", 1.4, -6), ("type1", 2.2, -10), ("type1", 1.6, 6), ("type2", 3, -6), ("etype1", 1.4, -6)],
)
def test_an_echo_beyond_the_prefix_stays_in_the_estimate_and_its_isi_is_reported(design, prefixes, db):
    plan, x = plan_and_signal(design)
    size, delay = plan.ofdm.fft_size, round(prefixes * plan.ofdm.short_cp)
    result = receive(plan, impaired(plan, spoil.with_echo(x, delay, db)))[-1]
    h = result.detail.h[0, 0, 0]
    taps = np.abs(np.fft.ifft(h * np.blackman(len(h)), size))
    # The weaker path keeps only the part of its symbol that lies in the FFT window.
    outside = (delay - plan.ofdm.short_cp) / size
    weaker = 10 ** (-abs(db) / 10)
    assert 20 * np.log10(taps[delay] / taps[0]) == pytest.approx(
        db - np.sign(db) * 20 * np.log10(1 - outside), abs=0.7
    )
    assert result.port_isi_db[0] == pytest.approx(10 * np.log10(2 * outside * weaker / (1 + weaker)), abs=2.5)


def test_a_port_beyond_the_prefix_keeps_its_power_and_is_the_one_with_isi():
    plan, x = plan_and_signal("type1")
    result = receive(plan, impaired(plan, spoil.delayed(x, [0, 70]) * [[1], [0.7]]))[-1]
    assert result.port_power_db[1] - result.port_power_db[0] == pytest.approx(-3.1, abs=0.8)
    assert result.port_isi_db[0] < -30 < result.port_isi_db[1]


@pytest.mark.parametrize(("prefixes", "warns"), [(0.9, False), (2.1, True), (4, True)])
def test_a_port_beyond_what_the_dmrs_resolves_gets_a_warning(prefixes, warns):
    plan, x = plan_and_signal("etype1", slots=1)
    acquirer = Acquirer(plan)
    assert acquirer.search(impaired(plan, spoil.delayed(x, [0, 0, 0, round(36 * prefixes)])))
    assert ["prefix" in warning for warning in acquirer.warnings] == [True] * warns


@pytest.mark.parametrize("db", [-10, 0])
@pytest.mark.parametrize(
    ("dmrs_type", "ports"), [("type1", [0, 1]), ("etype1", [0, 1, 8]), ("type2", [0, 1])]
)
def test_a_port_that_is_not_in_the_grant_is_no_echo_and_shows_in_the_residual(dmrs_type, ports, db):
    sections = {"dmrs": {"type": dmrs_type, "cdm_groups_without_data": 2}}
    x = spoil.padded(sent(quick_plan({"ports": ports}, **sections), range(4)), START)
    plan = quick_plan({"ports": ports[:-1]}, **sections)
    alone, joined = (
        receive(plan, impaired(plan, x[:-1] + gain * x[-1]))[-1] for gain in (0, 10 ** (db / 20))
    )
    assert alone.residual_db < 1 < 10 < joined.residual_db
    assert joined.start_sample == alone.start_sample
    np.testing.assert_allclose(joined.port_power_db, alone.port_power_db, atol=0.5)


@pytest.mark.parametrize("prbs", [6, 12])
@pytest.mark.parametrize(("db", "offset_hz", "delay"), [(10, 3e3, 0), (10, -12e3, 130), (20, 7e3, 250)])
def test_a_stronger_ue_beside_ours_lends_it_neither_its_cfo_nor_its_timing(prbs, db, offset_hz, delay):
    plan = quick_plan({"prbs": prbs})
    ours = spoil.padded(sent(quick_plan({"prbs": prbs}, seed=99), range(2)), START)
    other = spoil.padded(
        sent(quick_plan({"first_prb": prbs + 1, "prbs": 11}, carrier={"cell_id": 7}), range(2))
    )
    other = spoil.shifted(spoil.delayed(other, delay), offset_hz, plan.ofdm.sample_rate_hz)
    lock = Acquirer(plan).search(impaired(plan, ours + 10 ** (db / 20) * other))
    assert lock.slot == 0
    assert abs(lock.start_sample - START) <= 1
    assert lock.cfo_hz == pytest.approx(23e3, abs=900)


@pytest.mark.parametrize("ue", [{}, {"first_prb": 9, "prbs": 6}, {"transform_precoding": True}])
@pytest.mark.parametrize(("dbc", "cfo_hz"), [(0, 100), (10, 11e3), (10, -77e3)])
def test_gross_carrier_leakage_does_not_move_the_lock(ue, dbc, cfo_hz):
    plan = quick_plan(ue)
    x = spoil.padded(spoil.with_dc(sent(quick_plan(ue, seed=99), range(2)), dbc), START)
    lock = Acquirer(plan).search(spoil.with_dc(impaired(plan, x, cfo_hz), -10))
    assert lock.slot == 0
    assert abs(lock.start_sample - START) <= 1
    assert lock.cfo_hz == pytest.approx(cfo_hz, abs=600)


@pytest.mark.parametrize(
    "ue",
    [
        {"symbols": 2},
        {"symbols": 2, "ports": [0, 1]},
        {"symbols": 3, "transform_precoding": True},
        {"symbols": 7, "transform_precoding": True, "ptrs": {"groups": 2, "samples_per_group": 4}},
    ],
)
def test_one_prb_and_few_symbols_lock(ue):
    plan = quick_plan({"prbs": 1, "mapping": "B", "mcs": 10} | ue, carrier={"prbs": 6})
    results = receive(plan, impaired(plan, spoil.padded(sent(plan, range(3, 9)), START)))
    assert [result.slot for result in results] == list(range(3, 9))
    assert results[-1].cfo_hz == pytest.approx(23e3, abs=200)
    assert np.median([result.evm_percent for result in results]) < 2.5 * noise_evm_percent(plan)


def test_a_short_grant_is_not_found_in_another_cells_qpsk():
    plan = quick_plan({"prbs": 1, "mapping": "B", "symbols": 2, "mcs": 2}, carrier={"prbs": 6})
    other = quick_plan({"mcs": 2}, seed=5, carrier={"prbs": 6, "cell_id": 77})
    assert Acquirer(plan).search(impaired(plan, sent(other, range(6)))) is None


@pytest.mark.parametrize("cut", [1900, 2600, 7300])
def test_a_torn_slot_is_not_taken_for_a_distant_path(cut):
    plan, x = plan_and_signal("etype1", slots=2)
    acquirer = Acquirer(plan)
    assert acquirer.search(impaired(plan, spoil.dropped(x, START + cut, 180)))
    assert acquirer.warnings == ()


def test_a_low_papr_dmrs_locks_at_a_wrong_sample_rate():
    sections = {"carrier": {"prbs": 6}}
    x = spoil.padded(sent(quick_plan({"transform_precoding": True}, seed=99, **sections), range(2)), START)
    lock = Acquirer(quick_plan({"transform_precoding": True}, **sections)).search(
        spoil.noisy(spoil.resampled(x, 1.0016))
    )
    assert abs(lock.start_sample - START) < 5

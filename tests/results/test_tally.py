import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from ota.radio.base import RadioStatus
from ota.results.statistics import wilson_interval
from ota.results.tally import BATCH_SLOTS, Tally
from tests.support.synthetic import block, make_plan, slot_result, two_layers


def summary_of(*changes, nmse=(), lost=0, plan=None):
    plan = plan or two_layers()
    tally = Tally(plan)
    for count, change in enumerate(changes):
        tally.add(slot_result(plan, count, **change), nmse[count] if nmse else None)
    return tally.summary("loopback", lost)


def test_averages_are_in_linear_power():
    summary = summary_of(
        {"evm_percent": 1.0, "port_evm_percent": np.array([1.0, 2]), "port_sinr_db": np.array([10.0, 0])},
        {"evm_percent": 7.0, "port_evm_percent": np.array([7.0, 2]), "port_sinr_db": np.array([30.0, 0])},
    )
    assert summary["evm_percent"] == pytest.approx(5)
    assert [port["evm_percent"] for port in summary["ports"]] == pytest.approx([5, 2])
    assert [port["sinr_db"] for port in summary["ports"]] == pytest.approx([-10 * np.log10(0.0505), 0])


@given(st.lists(st.floats(0.01, 2000) | st.just(np.nan), min_size=1, max_size=300))
def test_the_median_evm_is_that_of_the_slots(evms):
    known = [evm for evm in evms if evm == evm]
    summary = summary_of(*({"evm_percent": evm} for evm in evms))
    assert summary["evm_median_percent"] == (pytest.approx(np.median(known), rel=1e-4) if known else None)


def test_the_blocks_are_named_and_the_true_channel_is_labelled():
    summary = summary_of({}, plan=make_plan(receiver={"estimator": "ideal", "equalizer": "zf"}))
    assert (summary["estimator"], summary["equalizer"]) == ("ideal", "zf")
    assert "true channel" in summary["labels"][0]


@pytest.mark.parametrize(
    ("cfo_hz", "removed", "dbc"), [(20, "false", -33), (20, "true", None), (900, "true", -33)]
)
def test_leakage_that_the_radio_took_off_with_its_dc_is_not_reported(cfo_hz, removed, dbc):
    tally = Tally(two_layers())
    for each in -30, -60, np.nan:
        tally.add(slot_result(two_layers(), cfo_hz=cfo_hz, carrier_leakage_dbc=each))
    summary = tally.summary("pluto", 0, RadioStatus(settings={"dc_removed": removed}))
    assert summary["carrier_leakage_dbc"] == (dbc and pytest.approx(dbc, abs=0.01))


def test_a_faded_slot_hardly_moves_the_delay():
    summary = summary_of(
        {"port_power_db": np.array([0.0, 0]), "port_delay_s": np.array([100e-9, 0])},
        {"port_power_db": np.array([-20.0, 0]), "port_delay_s": np.array([1110e-9, 50e-9])},
    )
    assert [port["delay_ns"] for port in summary["ports"]] == pytest.approx([110, 25])


def test_nmse_is_all_the_error_over_all_the_channel():
    scores = [(np.array([1.0, 0.01]), np.array([10.0, 50])), (np.array([0.0, 0.09]), np.array([90.0, 50]))]
    summary = summary_of({}, {}, nmse=scores)
    assert [port["nmse_db"] for port in summary["ports"]] == pytest.approx([-20, -30])
    assert summary["nmse_db"] == pytest.approx(10 * np.log10(1.1 / 200))


def test_a_port_is_averaged_over_the_slots_that_carry_it():
    summary = summary_of(
        {"port_evm_percent": np.array([3, np.nan])}, {"port_evm_percent": np.array([3.0, 8])}
    )
    assert [port["evm_percent"] for port in summary["ports"]] == pytest.approx([3, 8])


def test_what_was_not_measured_is_null():
    unknown = np.full(2, np.nan)
    sounded = summary_of({"evm_percent": np.nan, "port_evm_percent": unknown, "blocks": ()})
    for summary in (sounded, summary_of()):
        json.dumps(summary, allow_nan=False)
        keys = (
            "evm_percent",
            "evm_reference",
            "nmse_db",
            "bler",
            "ber",
            "throughput_fraction",
            "throughput_mbps",
        )
        assert [summary[key] for key in keys] == [None] * len(keys)
    assert sounded["ports"][1]["power_db"] == 0


def test_the_evm_reference_is_named():
    assert summary_of({}, {})["evm_reference"] == "sent"
    assert summary_of({}, {"evm_reference": "nearest"})["evm_reference"] == "mixed"


def test_harq_counts_each_attempt_and_delivers_a_block_once():
    attempts = [
        block(crc_ok=False, bit_errors=90, final=False),
        block(transmission=1),
        block(transmission=2, final=False),
        block(crc_ok=False, bit_errors=70, final=False),
        block(crc_ok=False, bit_errors=30, transmission=1),
        block(),
    ]
    summary = summary_of(*({"blocks": (attempt,)} for attempt in attempts))
    assert (summary["blocks"], summary["block_errors"], summary["bler"]) == (5, 3, 0.6)
    assert summary["first_bler"] == pytest.approx(2 / 3)
    assert summary["residual_bler"] == pytest.approx(1 / 3)
    assert summary["ber"] == 30 / 3000
    assert summary["throughput_fraction"] == pytest.approx(2 / 6)


def test_each_codeword_has_its_own_rates():
    blocks = (block(size=3000), block(codeword=1, crc_ok=False, bit_errors=None))
    summary = summary_of({"blocks": blocks}, {"blocks": blocks})
    assert [(row["bler"], row["ber"]) for row in summary["codewords"]] == [(0, 0), (1, None)]
    assert [row["throughput_mbps"] for row in summary["codewords"]] == pytest.approx([3000 / 0.5e-3 / 1e6, 0])
    assert (summary["bler"], summary["throughput_fraction"]) == (0.5, 0.75)


def test_lost_and_empty_slots_deliver_nothing():
    lossy = summary_of({}, {}, {}, lost=1)
    assert (lossy["bler"], lossy["throughput_fraction"], lossy["throughput_mbps"]) == pytest.approx(
        (0, 0.75, 1.5)
    )
    one_in_five = summary_of({}, plan=make_plan(tdd={"pattern": "DDDDU"}))
    assert (one_in_five["throughput_fraction"], one_in_five["throughput_mbps"]) == pytest.approx((1, 0.4))


def test_labels_notes_and_counters_are_passed_on():
    plan = make_plan(strict=False, dmrs={"length": 2}, ue=[{"ports": [4], "ptrs": {}}])
    summary = Tally(plan).summary("pluto", 0, RadioStatus(["spatial channel emulated"], {"overflow": 3}))
    assert summary["labels"] == ["spatial channel emulated", "non-standard"]
    assert summary["non_standard"] == list(plan.non_standard)
    assert summary["radio_counters"] == {"overflow": 3}
    assert summary_of()["labels"] == []


@pytest.mark.parametrize(("errors", "trials"), [(81, 263), (0, 20), (1, 29), (7, 7)])
def test_wilson_interval_equals_scipys(errors, trials):
    expected = binomtest(errors, trials).proportion_ci(method="wilson")
    assert wilson_interval(errors, trials) == pytest.approx(tuple(expected))


@given(st.integers(1, 3 * BATCH_SLOTS), st.integers(1, 200))
def test_the_mean_does_not_depend_on_when_it_is_asked_for(slots, ask_every):
    evm = np.random.default_rng(slots).uniform(0, 30, slots)
    tally = Tally(two_layers())
    for count in range(slots):
        tally.add(slot_result(two_layers(), count, evm_percent=evm[count]))
        if count % ask_every == 0:
            tally.summary("", 0)
    assert tally.summary("", 0)["evm_percent"] == pytest.approx(np.sqrt(np.mean(evm**2)))

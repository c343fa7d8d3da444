"""Silence, breaks, gain steps and bursts, made outside the loopback and with a DC offset beside them."""

from functools import cache

import numpy as np
import pytest

from ota.rx.receiver import Receiver
from ota.rx.stream.ledger import MAX_EVENTS
from tests.support import spoil
from tests.support.streams import faded, quick_plan, sent

CASES = {
    "one layer": ({}, {}),
    "15 kHz, type 2": (
        {"ports": [0, 1]},
        {"carrier": {"scs_khz": 15, "prbs": 12}, "dmrs": {"type": "type2"}},
    ),
    "60 kHz, one DMRS": ({}, {"carrier": {"scs_khz": 60, "prbs": 11}, "dmrs": {"additional_position": 0}}),
}
SLOTS, LEAD, CFO_HZ = 24, 1000, 4800


@cache
def signal(case="one layer", ours=True):
    """Return the receiver's plan, a function from slots to samples, and the samples."""
    ue, sections = CASES[case]
    plan = quick_plan(ue, **sections)
    x = spoil.padded(sent(plan if ours else quick_plan(ue, seed=99, **sections), range(SLOTS)), LEAD)
    x = spoil.shifted(x, CFO_HZ, plan.ofdm.sample_rate_hz)
    return (
        plan,
        lambda slots: LEAD + plan.ofdm.slot_start(int(slots)) + int(slots % 1 * x.shape[1] / SLOTS),
        x,
    )


def heard(x):
    return spoil.noisy(spoil.with_dc(x, -10))


def run(plan, samples, **options):
    receiver = Receiver(plan, **options)
    results = receiver.push(samples.astype(np.complex64)) + receiver.flush()
    return np.sort([result.evm_percent for result in results]), receiver.slots_lost, receiver.report


def assert_event(report, kind, sample, within):
    assert [event.kind for event in report.events] == [kind]
    assert abs(report.events[0].start_sample - sample) <= within
    assert not report.warnings


@pytest.mark.parametrize("ours", [True, False])
@pytest.mark.parametrize("first", [0, 7, 18])
def test_silent_slots_are_missing_and_our_own_are_lost(first, ours):
    plan, at, x = signal(ours=ours)
    y = heard(spoil.silenced(x, at(first), at(first + 6) - at(first)))
    evm, lost, report = run(plan, y, on_air_from_start=True)
    assert (len(evm), report.slots_missing, lost) == (SLOTS - 6, 6, 6 * ours)
    assert [(event.kind, event.start_sample) for event in report.events] == [("silence", at(first))] * ours


def test_a_transmitter_that_starts_late_loses_nothing():
    plan, at, x = signal()
    _, lost, report = run(plan, heard(spoil.silenced(x, 0, at(6))))
    assert (lost, report.slots_missing, report.events) == (0, 0, ())


@pytest.mark.parametrize("case", CASES)
def test_the_slot_in_which_a_silence_begins_is_not_measured(case):
    plan, at, x = signal(case)
    evm, lost, report = run(plan, heard(spoil.silenced(x, at(9.6), at(13) - at(9.6))))
    assert (len(evm), lost) == (SLOTS - 4, 4) and evm[-1] < 1.6
    assert_event(report, "silence", at(9), 1)


def test_only_scheduled_slots_go_missing():
    plan = quick_plan(tdd={"pattern": "DDDUU"})
    _, lost, report = run(plan, spoil.noisy(sent(plan, range(30), only=[*range(10), *range(20, 30)])))
    assert (lost, report.slots_missing) == (4, 4)
    assert_event(report, "silence", plan.ofdm.slot_start(13), 1)


def test_empty_captures_are_lost():
    plan, _, x = signal()
    receiver, results = Receiver(plan), []
    for level in (1, 0, 1, 0):
        results += receiver.push(spoil.noisy(level * x), new_capture=True)
    assert (len(results + receiver.flush()), receiver.slots_lost) == (2 * SLOTS, 2 * SLOTS)
    assert [event.kind for event in receiver.report.events] == ["silence", "silence"]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("where", "slots", "torn"), [(15.93, 0.03, 1), (10.5, 0.002, 1), (7.8, 3.01, 4), (12.4, -2.3, 1)]
)
def test_dropped_or_repeated_samples_are_named_and_their_slots_lost(case, where, slots, torn):
    """The first tears only the last symbol of a slot, and the second is shorter than a prefix."""
    plan, at, x = signal(case, ours=False)
    count = round(slots * x.shape[1] / SLOTS)
    evm, lost, report = run(plan, spoil.dropped(heard(x), at(where), count))
    assert lost == torn and evm[-1] < 1.6 and report.slots_missing == 0
    assert_event(report, "timing-jump", at(int(where)), 2)
    assert (
        f"{abs(count):,} samples had been {'dropped' if count > 0 else 'repeated'}"
        in report.events[0].message
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("where", "db"), [(13.5, 6), (10, -12)])
def test_a_gain_step_that_scales_the_dc_spoils_only_its_own_slot(case, where, db):
    plan, at, x = signal(case)
    evm, lost, report = run(plan, spoil.with_gain_step(heard(x), at(where), db))
    assert (len(evm), lost) == (SLOTS, 0) and evm[-2] < 1.6
    assert_event(report, "gain-step", at(int(where)), 2)
    assert f"{db:+.1f} dB" in report.events[0].message


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("where", "db"), [(12.1, 20), (12.1, -5), (12.4, -5)])
def test_a_burst_on_the_dmrs_or_the_data_is_named(case, where, db):
    plan, at, x = signal(case)
    evm, lost, report = run(plan, spoil.with_burst(heard(x), at(where), at(where + 0.3) - at(where), db))
    assert len(evm) + lost == SLOTS and lost <= 1 and evm[SLOTS - 2] < 1.6
    assert_event(report, "interference", at(12), 2)


def test_events_are_bounded_and_the_rest_counted():
    plan = quick_plan(carrier={"prbs": 6})
    frame = sent(plan, range(20), only=[count for count in range(20) if count % 4 != 2])
    _, lost, report = run(plan, spoil.noisy(np.tile(frame, 21)))
    assert (lost, len(report.events), report.events_omitted) == (105, MAX_EVENTS, 105 - MAX_EVENTS)


@pytest.mark.parametrize(
    "channel",
    [
        {"model": "TDLA30", "doppler_hz": 10, "snr_db": 40},
        {"model": "TDLA30", "doppler_hz": 400, "snr_db": 30},
        {"model": "TDLC300", "doppler_hz": 100, "snr_db": 20, "clock_ppm": 20},
    ],
)
def test_fading_is_no_event(channel):
    plan = quick_plan(carrier={"prbs": 6}, channel=channel)
    evm, lost, report = run(plan, faded(plan, range(150)))
    assert (len(evm), lost, report.events, report.warnings) == (150, 0, (), ())


def test_a_wrong_rate_is_named_with_its_value():
    plan, _, x = signal()
    report = run(plan, spoil.noisy(spoil.resampled(x, 1 + 800e-6)))[2]
    assert report.rate_error_ppm == pytest.approx(800, abs=30)
    assert "--rate 1537" in report.warnings[0]


def test_phase_compensation_for_another_frequency_is_named():
    """It turns each symbol as a CFO would, but not the prefix against the symbol's end."""
    plan, other = (quick_plan(carrier={"frequency_hz": 3.6e9 + hz}) for hz in (0, 500))
    report = run(plan, spoil.noisy(sent(other, range(SLOTS))))[2]
    assert len(report.warnings) == 1 and "phase_compensation" in report.warnings[0]

"""Slots through the loopback and the receiver, scored against the true channel."""

import numpy as np

from ota.channel.truth import Truth
from ota.rx.receiver import Receiver
from ota.tx.transmitter import Transmitter
from tests.support.loopback import through


def sent_through(plan, slots):
    transmitter = Transmitter(plan)
    return through(
        plan, np.hstack([transmitter.samples(n % plan.ofdm.slots_per_frame) for n in range(slots)])
    )


def receive(plan, samples):
    receiver = Receiver(plan)
    return receiver.push(samples) + receiver.flush()


def error_powers(plan, results):
    """Return the mean square error of each kept channel estimate, [slot, port]."""
    truth, errors = Truth(plan), []
    for result in (result for result in results if result.detail):
        true = truth.channel(result.slot, result.start_sample, result.cfo_hz, result.detail.dmrs_positions)
        errors.append(np.nanmean(np.abs(result.detail.h - true) ** 2, axis=(0, 2, 3)))
    assert errors
    return np.array(errors)


def decibels(power):
    return 10 * np.log10(power)

"""Streams whose timing and frequency are known, and what the receiver makes of them."""

import numpy as np

from ota.rx.receiver import Receiver
from ota.tx.transmitter import Transmitter
from tests.support.loopback import through
from tests.support.plans import plan_of


def quick_plan(*ues, receiver=None, **sections):
    return plan_of(*ues, receiver={"decode": False} | (receiver or {}), **sections)


def sent(plan, counts, only=None):
    """Return these slots one after another, with silence in place of any that is not in `only`."""
    transmitter = Transmitter(plan)
    slots = [
        transmitter.samples(count % len(plan.slots)) * (only is None or count in only) for count in counts
    ]
    return np.concatenate(slots, axis=1)


def faded(plan, counts, only=None):
    return through(plan, sent(plan, counts, only))


def noise(shape, seed=0):
    return (
        np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        / 2**0.5
    )


def tone(plan, frequency_hz, length):
    return np.exp(2j * np.pi * frequency_hz / plan.ofdm.sample_rate_hz * np.arange(length))


def impaired(plan, samples, delay=0, cfo_hz=0.0, snr_db=30.0, seed=0):
    """Delay, turn and add noise with NumPy alone. The SNR is that of a data element."""
    samples = np.pad(samples, ((0, 0), (delay, 0)))
    samples = samples * tone(plan, cfo_hz, samples.shape[1]) + 10 ** (-snr_db / 20) * noise(
        samples.shape, seed
    )
    return samples.astype(np.complex64)


def receive(plan, samples, **options):
    receiver = Receiver(plan, **options)
    return receiver.push(samples) + receiver.flush()


def places(results):
    return [(result.slot, result.start_sample) for result in results]


def expected(plan, counts, shift=0):
    """Return the `places` of those slots that are scheduled, in a stream whose slot 0 begins at `shift`."""
    frame = len(plan.slots)
    return [(n % frame, plan.ofdm.slot_start(n) + shift) for n in counts if plan.received_grants(n % frame)]


def assert_found(results, wanted, cfo_hz, samples=1, hertz=30):
    assert [result.slot for result in results] == [slot for slot, _ in wanted]
    np.testing.assert_allclose([r.start_sample for r in results], [start for _, start in wanted], 0, samples)
    np.testing.assert_allclose([result.cfo_hz for result in results], cfo_hz, 0, hertz)

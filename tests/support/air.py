"""Channels made of rays with none of the loopback's code, and runs of what comes out of them."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ota.results.folder import create_run_folder
from ota.results.run import open_run
from ota.results.writer import RunWriter
from ota.rx.receiver import Receiver
from ota.tx.transmitter import Transmitter

KNOTS_PER_PERIOD = 100


@dataclass
class Tap:
    delay_ns: float
    gains: np.ndarray
    """[ray, rx, tx]"""
    shifts_hz: np.ndarray = (0.0,)


def fixed(delay_ns, gain, shift_hz=0.0):
    return Tap(delay_ns, np.atleast_2d(gain)[None], [shift_hz])


def fading(rng, delay_ns, power, doppler_hz, rx=1, tx=1, rays=32):
    """Clarke's rays: equally strong, from evenly spread directions."""
    gains = np.sqrt(power / rays) * np.exp(2j * np.pi * rng.random((rays, rx, tx)))
    return Tap(delay_ns, gains, doppler_hz * np.cos(np.pi * (np.arange(rays) + rng.random()) / rays))


def exponential(rng, spread_ns, doppler_hz, power=1.0, **antennas):
    delays = np.arange(8) * 0.7
    powers = np.exp(-delays) / np.exp(-delays).sum()
    delays *= spread_ns / np.sqrt(powers @ delays**2 - (powers @ delays) ** 2)
    return [
        fading(rng, delay, power * own, doppler_hz, **antennas)
        for delay, own in zip(delays, powers, strict=True)
    ]


def spread_ns(taps):
    powers = [np.sum(np.abs(tap.gains) ** 2) for tap in taps]
    return float(np.sqrt(np.cov([tap.delay_ns for tap in taps], aweights=powers, bias=True)))


def propagate(plan, taps, slots, noise_db=-30.0, cfo_hz=0.0, seed=0):
    """Return [rx, sample] for a frame that repeats, which makes a delay exact as a phase slope."""
    ofdm, frame = plan.ofdm, Transmitter(plan).frame()
    times = np.arange(ofdm.slot_start(slots) + 1000) / ofdm.sample_rate_hz
    spectrum, frequencies = scipy.fft.fft(frame), np.fft.fftfreq(frame.shape[1], 1 / ofdm.sample_rate_hz)
    received = np.zeros((taps[0].gains.shape[1], len(times)), np.complex64)
    for tap in taps:
        turns = np.exp(-2j * np.pi * frequencies * (tap.delay_ns * 1e-9 + 500 / ofdm.sample_rate_hz))
        late = scipy.fft.ifft(spectrum * turns.astype(np.complex64))
        late = np.tile(late, -(-len(times) // late.shape[1]))[:, : len(times)]
        step = max(
            int(min(ofdm.sample_rate_hz / KNOTS_PER_PERIOD / (np.abs(tap.shifts_hz).max() + 1e-9), 4096)), 1
        )
        knots = np.arange(len(times) // step + 2) * step / ofdm.sample_rate_hz
        gains = np.einsum("nk,krt->rtn", np.exp(2j * np.pi * np.outer(knots, tap.shifts_hz)), tap.gains)
        along = np.linspace(0, 1, step, endpoint=False, dtype=np.float32)
        for rx, tx in np.ndindex(gains.shape[:2]):
            own = gains[rx, tx].astype(np.complex64)
            received[rx] += (own[:-1, None] + np.diff(own)[:, None] * along).ravel()[: len(times)] * late[tx]
    noise = np.random.default_rng(seed).standard_normal((len(received), 2 * len(times)), np.float32)
    received *= np.exp(2j * np.pi * cfo_hz * times).astype(np.complex64)
    return received + np.float32(np.sqrt(10 ** (noise_db / 10) / 2)) * noise.view(np.complex64)


def stored(folder, plan, blocks, status=None, profile=None):
    """Receive samples, or a radio's blocks, into a run folder, without the seconds that a report takes."""
    writer = RunWriter(create_run_folder(folder, "run"), plan, "test", profile, status)
    receiver = Receiver(plan, threads=1)
    if isinstance(blocks, np.ndarray):
        results = receiver.push(blocks)
    else:
        results = []
        for block in blocks:
            writer.note_block(block)
            results += receiver.push(block.samples, block.start, block.new_capture)
    for result in [*results, *receiver.flush()]:
        writer.add(result)
    writer.close(0)
    return open_run(writer.folder)

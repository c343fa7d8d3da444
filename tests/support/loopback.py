"""Drive the loopback with no receiver, and read its output with a plain FFT."""

import numpy as np

from ota.radio.loopback import Loopback
from tests.support.plans import plan_of


def make_plan(channel, ports=(0,), **sections):
    ues = sections.pop("ue", [{"ports": list(ports)}])
    return plan_of(*ues, channel={"snr_db": 200} | channel, **sections)


def through(plan, samples, cuts=()):
    """Return all that the loopback gives for these samples, sent in pieces."""
    radio, blocks = Loopback(plan), []
    for piece in np.split(samples, cuts, axis=1):
        radio.send(piece)
        blocks += iter(radio.receive, None)
    radio.finish()
    blocks += iter(radio.receive, None)
    lengths = [block.samples.shape[1] for block in blocks]
    assert [block.start for block in blocks] == [0, *np.cumsum(lengths)[:-1]]
    return np.concatenate([block.samples for block in blocks], axis=1)


def demodulate(ofdm, received, slot, start, cfo_hz=0.0, early=None):
    """Return [rx, symbol, subcarrier] of the slot at `start`, with windows `early` samples early."""
    early = ofdm.short_cp // 5 if early is None else early
    offsets = ofdm.body_starts[slot][:, None] - early + np.arange(ofdm.fft_size)
    windows = received[:, start + offsets] * np.exp(-2j * np.pi * cfo_hz * offsets / ofdm.sample_rate_hz)
    bins = np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2
    grid = np.fft.fft(windows, norm="ortho")[..., bins] * np.exp(2j * np.pi * bins * early / ofdm.fft_size)
    return grid * ofdm.symbol_phases[slot].conj()[:, None]


def power_db(values, reference=1):
    return 10 * np.log10(np.mean(np.abs(values) ** 2) / np.mean(np.abs(reference) ** 2) + 1e-30)

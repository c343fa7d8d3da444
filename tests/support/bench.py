"""A transmitter with faults of known size. It takes resource grids, and shares no code with the product."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Faults:
    """Of one chain, in the order in which they act."""

    iq_gain_db: float = 0
    iq_phase_deg: float = 0
    leakage_dbc: float = -np.inf
    amplifier: object = None
    """A function of the samples, which have unit power."""
    tilt_db: float = 0
    """From the carrier's lowest subcarrier to its highest."""
    delay_ns: float = 0
    ramp_db: float = 0
    """Through each slot."""
    gain: object = None
    """A complex gain, as a function of the time in seconds."""
    frequency_hz: float = 0
    snr_db: float = np.inf
    """On an allocated subcarrier."""

    @property
    def quadrature(self):
        return 10 ** (self.iq_gain_db / 20) * np.exp(1j * np.radians(self.iq_phase_deg))

    @property
    def image_db(self):
        return 20 * np.log10(abs((1 - self.quadrature) / (1 + self.quadrature)))


def modulate(grids, scs_hz, size, carrier_hz):
    """TS 38.211 5.3.1 and 5.4 for [slot, symbol, subcarrier] from slot 0, with the normal prefix."""
    per_subframe, pieces, time = round(scs_hz / 15e3), [], 0
    for count, values in enumerate(grids.reshape(-1, grids.shape[-1])):
        prefix = 144 * size // 2048 + (count % (7 * per_subframe) == 0) * size * per_subframe // 128
        time = time if count % (14 * per_subframe) else 0
        bins = np.zeros(size, complex)
        bins[np.arange(len(values)) - len(values) // 2] = values
        body = np.fft.ifft(bins, norm="ortho") * np.exp(
            -2j * np.pi * carrier_hz * (time + prefix) / size / scs_hz
        )
        pieces += [body[-prefix:], body]
        time += prefix + size
    return np.concatenate(pieces)


def transmit(grids, faults, scs_hz=30e3, size=1024, carrier_hz=2.44e9, seed=0):
    """Return [chain, sample] for grids of [slot, antenna, symbol, subcarrier], and a `Faults` for each."""
    rng, rate, chains = np.random.default_rng(seed), scs_hz * size, []
    for own, fault in zip(grids.swapaxes(0, 1), faults, strict=True):
        x = modulate(own, scs_hz, size, carrier_hz)
        time, frequency = np.arange(len(x)) / rate, np.fft.fftfreq(len(x), 1 / rate)
        scale = np.sqrt(np.mean(abs(x[x != 0]) ** 2))
        x = (x.real + 1j * fault.quadrature * x.imag) / abs(1 + fault.quadrature) * 2
        x = x + scale * 10 ** (fault.leakage_dbc / 20) * np.exp(1j)
        if fault.amplifier:
            x = scale * fault.amplifier(x / scale)
        tilt = 10 ** (fault.tilt_db / 20 * np.clip(frequency / (scs_hz * grids.shape[-1]), -0.6, 0.6))
        x = np.fft.ifft(np.fft.fft(x) * tilt * np.exp(-2j * np.pi * frequency * fault.delay_ns * 1e-9))
        x *= 10 ** (fault.ramp_db / 20 * (time * scs_hz / 15 % 1 - 0.5))
        x *= np.exp(2j * np.pi * fault.frequency_hz * time) * (fault.gain(time) if fault.gain else 1)
        data_amplitude = np.sqrt(np.mean(abs(own[:, 4][own[:, 4] != 0]) ** 2))
        noise = rng.standard_normal((len(x), 2)) @ [1, 1j] / np.sqrt(2)
        chains.append(x + data_amplitude * 10 ** (-fault.snr_db / 20) * noise)
    return np.array(chains, np.complex64)


def aclr_db(samples, rate, channel_hz, width_hz):
    """Return the lower and upper ACLR of a looped signal, from one transform of all of it."""
    power, frequency = abs(np.fft.fft(samples)) ** 2, np.fft.fftfreq(len(samples), 1 / rate)
    low, own, high = (power[abs(frequency - at * channel_hz) < width_hz / 2].sum() for at in (-1, 0, 1))
    return 10 * np.log10([own / low, own / high])

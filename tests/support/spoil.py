"""Ways in which real equipment spoils a signal, in NumPy and SciPy alone. Samples are [antenna, sample].

Levels in dB are against the RMS of the samples given, unless a function says otherwise.
"""

import numpy as np
import scipy.signal


def rms(x):
    return float(np.sqrt(np.mean(np.abs(x) ** 2)))


def white(shape, db, seed=0):
    """Return noise `db` above a unit-power resource element."""
    rng = np.random.default_rng(seed)
    return 10 ** (db / 20) * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def noisy(x, snr_db=40, seed=0):
    """Add noise `snr_db` below a unit-power resource element: 40 dB gives 1% EVM."""
    return (x + white(x.shape, -snr_db, seed)).astype(np.complex64)


def padded(x, before=1000, after=1000):
    return np.pad(x, ((0, 0), (before, after)))


def shifted(x, hz, rate):
    return x * np.exp(2j * np.pi * hz / rate * np.arange(x.shape[1]))


def delayed(x, samples):
    """Delay cyclically, by any fraction, and each antenna by its own amount if `samples` is a list."""
    turns = np.fft.fftfreq(x.shape[1]) * np.reshape(samples, (-1, 1))
    return np.fft.ifft(np.fft.fft(x) * np.exp(-2j * np.pi * turns))


def with_echo(x, samples, db):
    return x + 10 ** (db / 20) * delayed(x, samples)


def resampled(x, ratio):
    """Return the signal sampled `ratio` times as fast, to the nearest whole sample in its length."""
    return scipy.signal.resample(x, round(x.shape[1] * ratio), axis=1)


def with_dc(x, db):
    """Add a constant: carrier leakage before `shifted`, and the receiver's DC after it."""
    return x + rms(x) * 10 ** (db / 20) * np.exp(1j * (1 + np.arange(len(x))))[:, None]


def with_neighbour(x, other, db, offset_hz, width_hz, rate):
    """Add `other`, confined to a channel `width_hz` wide and moved to `offset_hz`."""
    taps = scipy.signal.firwin(1001, width_hz / 2, fs=rate, window=("kaiser", 9))
    other = scipy.signal.fftconvolve(other, taps[None], "same", axes=1)
    return x + shifted(other, offset_hz, rate) * rms(x) / rms(other) * 10 ** (db / 20)


def silenced(x, start, count):
    y = x.copy()
    y[:, start : start + count] = 0
    return y


def dropped(x, start, count):
    """Lose `count` samples with no mark. A negative count repeats them."""
    return np.hstack([x[:, :start], x[:, start + count :]])


def with_gain_step(x, start, db):
    y = x.copy()
    y[:, start:] *= 10 ** (db / 20)
    return y


def with_burst(x, start, count, db, seed=1):
    y = x.astype(complex)
    y[:, start : start + count] += rms(x) * white((len(x), count), db, seed)
    return y


def swapped(x, start, pair):
    y = x.copy()
    y[list(pair), start:] = x[list(pair[::-1]), start:]
    return y

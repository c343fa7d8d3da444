"""A change of sample rate by any ratio, with no delay: a polyphase Kaiser-windowed sinc.

The simulated channel's fractional delays (`ota.channel.interpolation`) do not use it. They need the shortest
filter that is accurate in band, since its tails count against the CP; this one needs a stopband.
"""

import math
from fractions import Fraction

import numpy as np

from ota.arrays import Complex, Real
from ota.dsp.kernel import kernel

STOPBAND_DB = 90.0
MIN_TRANSITION = 0.02
"""The narrowest transition band, as a share of the lower rate."""
PHASES = 256
"""Filters per sample of the lower rate. Interpolating between them errs by less than the stopband."""


class Resampler:
    """Output sample n is the input at time n / rate_out, counted from the same origin.

    Frequencies within `passband_hz` of zero pass unchanged, and nothing aliases onto them. With `stopband_hz`
    it is also a channel filter, which stops all beyond that.
    """

    def __init__(
        self, rate_in: float, rate_out: float, passband_hz: float, stopband_hz: float | None = None
    ) -> None:
        self.step = Fraction(rate_in) / Fraction(rate_out)
        lower = min(rate_in, rate_out)
        transition = max(lower - 2 * passband_hz, MIN_TRANSITION * lower) / rate_in
        width = lower / rate_in
        if stopband_hz is not None and passband_hz + stopband_hz < lower:
            transition, width = (stopband_hz - passband_hz) / rate_in, (stopband_hz + passband_hz) / rate_in
        # Kaiser's formulas for the length and shape of the window.
        self.reach = 4 * math.ceil((STOPBAND_DB - 8) / (2.285 * 2 * math.pi * transition) / 8)
        phases = math.ceil(PHASES * lower / rate_in)
        time = np.arange(1 - self.reach, self.reach + 1) - np.arange(phases + 1)[:, None] / phases
        beta = 0.1102 * (STOPBAND_DB - 8.7)
        taps = np.sinc(time * width) * np.i0(beta * np.sqrt(np.maximum(1 - (time / self.reach) ** 2, 0)))
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        self.restart(0, 1)

    def restart(self, start: int, channels: int) -> None:
        """Begin a stream, with silence before it, whose first input sample has the index `start`."""
        self.next_output = math.ceil(start / self.step)
        self._held = np.zeros((2, channels, self.reach), np.float32)
        self._held_start = start - self.reach

    def push(self, samples: Complex) -> Complex:
        """Take the next samples, [channel, sample], and return the outputs that they complete."""
        planes = np.empty((2, len(samples), self._held.shape[2] + samples.shape[1]), np.float32)
        np.concatenate([self._held[0], samples.real], axis=1, out=planes[0])
        np.concatenate([self._held[1], samples.imag], axis=1, out=planes[1])
        stop = math.ceil((self._held_start + planes.shape[2] - self.reach) / self.step)
        output = np.empty((len(samples), max(stop - self.next_output, 0)), np.complex64)
        first = self.next_output * self.step - self._held_start
        _interpolate(planes, self._taps, float(first), float(self.step), output)
        self.next_output += output.shape[1]
        self._held = planes[:, :, -2 * self.reach :].copy()
        self._held_start += planes.shape[2] - self._held.shape[2]
        return output

    def flush(self) -> Complex:
        """End the stream, and return the outputs that lie before its end."""
        return self.push(np.zeros((self._held.shape[1], self.reach), np.complex64))


@kernel(fastmath=True)
def _interpolate(planes: Real, taps: Real, first: float, step: float, output: Complex) -> None:
    """`planes` is [I or Q, channel, sample] and `taps` [phase, tap]; output n lies at first + n * step."""
    phases, width = taps.shape[0] - 1, taps.shape[1]
    weights = np.empty(width, np.float32)
    for n in range(output.shape[1]):
        position = first + n * step
        whole = min(int(position), planes.shape[2] - width // 2 - 1)
        scaled = (position - whole) * phases
        phase = min(int(scaled), phases - 1)
        blend, below, above = np.float32(scaled - phase), taps[phase], taps[phase + 1]
        for k in range(width):
            weights[k] = below[k] + blend * (above[k] - below[k])
        start = whole + 1 - width // 2
        for channel in range(output.shape[0]):
            real, imaginary = planes[0, channel, start:], planes[1, channel, start:]
            i = q = np.float32(0)
            for k in range(width):
                i += weights[k] * real[k]
                q += weights[k] * imaginary[k]
            output[channel, n] = complex(i, q)

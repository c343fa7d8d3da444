"""An oscillator's frequency offset and phase noise, as a function of the sample number."""

from functools import partial

import numpy as np

from ota.arrays import Complex, Real
from ota.channel.phase_noise import ShapedNoise, Spectrum
from ota.channel.seeds import Stream, generator
from ota.nr.ofdm import Numerology

STEPS_PER_SYMBOL = 32
_SEGMENT_STEPS = 4096
_SEGMENTS_KEPT = 8


class Oscillator:
    """Its phase noise is a random walk, whose spectral line is Lorentzian, plus noise of a given spectrum.

    The walk takes `STEPS_PER_SYMBOL` steps in an OFDM symbol and is straight between them.
    """

    def __init__(
        self,
        ofdm: Numerology,
        offset_hz: float,
        linewidth_hz: float,
        spectrum: Spectrum | None,
        seed: int,
        stream: Stream,
        *place: int,
    ) -> None:
        self.offset_hz = offset_hz
        self.ideal = not (offset_hz or linewidth_hz or spectrum)
        self._shaped = None
        if spectrum is not None:
            self._shaped = ShapedNoise(
                spectrum, ofdm.sample_rate_hz, partial(generator, seed, stream, *place)
            )
        self._turns_per_sample = offset_hz / ofdm.sample_rate_hz
        self._stride = max(1, ofdm.fft_size // STEPS_PER_SYMBOL)
        self._step_rad = np.sqrt(2 * np.pi * linewidth_hz * self._stride / ofdm.sample_rate_hz)
        self._seed, self._stream, self._place = seed, stream, place
        self._segments: dict[int, Real] = {}
        self._ramp = np.ones(0, np.complex64)

    def phasor(self, start: int, count: int) -> Complex:
        """Return exp(j phase) for `count` samples from `start`."""
        if not (self._step_rad or self._shaped):
            if len(self._ramp) < count:
                self._ramp = np.exp(2j * np.pi * self._turns_per_sample * np.arange(count)).astype(
                    np.complex64
                )
            return self._ramp[:count] * np.complex64(
                np.exp(2j * np.pi * (self._turns_per_sample * start % 1))
            )
        first, skipped = divmod(start, self._stride)
        steps = np.arange(first, first + (skipped + count) // self._stride + 2)
        walk = self._walk(steps) if self._step_rad else 0.0
        corners = walk + 2 * np.pi * self._turns_per_sample * self._stride * steps
        lines = np.stack([corners[:-1] % (2 * np.pi), np.diff(corners)], axis=1, dtype=np.float32)
        along = np.stack([np.ones(self._stride), np.arange(self._stride) / self._stride], dtype=np.float32)
        phase = (lines @ along).ravel()[skipped : skipped + count]
        if self._shaped:
            phase += self._shaped.phase(start, count)
        phasor = np.empty(count, np.complex64)
        phasor.real, phasor.imag = np.cos(phase), np.sin(phase)
        return phasor

    def _walk(self, steps: np.ndarray) -> Real:
        """Return the phase noise at ascending steps, in radians; it is 0 until the stream begins."""
        steps = steps.clip(0)
        first, last = int(steps[0]) // _SEGMENT_STEPS, int(steps[-1]) // _SEGMENT_STEPS
        walk = np.concatenate([self._segment(index) for index in range(first, last + 1)])
        return walk[steps - first * _SEGMENT_STEPS]

    def _segment(self, wanted: int) -> Real:
        known = max((index for index in self._segments if index <= wanted), default=-1)
        if known < wanted:
            self._segments = {index: walk for index, walk in self._segments.items() if index <= known}
        for index in range(known + 1, wanted + 1):
            steps = generator(self._seed, self._stream, *self._place, index).standard_normal(_SEGMENT_STEPS)
            origin = self._segments[index - 1][-1] if index else 0.0
            self._segments[index] = origin + self._step_rad * np.cumsum(steps)
            self._segments.pop(index - _SEGMENTS_KEPT, None)
        return self._segments[wanted]

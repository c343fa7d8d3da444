"""OFDM timing and phase of a carrier (TS 38.211 5.3.1, 5.4)."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from ota.arrays import Complex, Index


@dataclass(frozen=True)
class Numerology:
    """Where each symbol of a frame lies, in samples.

    Carrier subcarrier k is on FFT bin k - subcarriers/2, and both transforms are unitary.
    """

    scs_khz: int
    prbs: int
    fft_size: int
    extended_cp: bool = False
    compensated_frequency_hz: float = 0.0
    """The f0 of clause 5.4, or 0 for no phase compensation."""

    @property
    def scs_hz(self) -> int:
        return self.scs_khz * 1000

    @property
    def sample_rate_hz(self) -> int:
        return self.scs_hz * self.fft_size

    @property
    def subcarriers(self) -> int:
        return 12 * self.prbs

    @property
    def symbols_per_slot(self) -> int:
        return 12 if self.extended_cp else 14

    @property
    def slots_per_subframe(self) -> int:
        return self.scs_khz // 15

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.slots_per_subframe

    @property
    def frame_samples(self) -> int:
        return self.sample_rate_hz // 100

    @property
    def short_cp(self) -> int:
        """Samples in the prefix of an ordinary symbol."""
        return self.fft_size // 4 if self.extended_cp else 144 * self.fft_size // 2048

    @cached_property
    def cp_lengths(self) -> Index:
        """Samples in each prefix, [slot in frame, symbol]."""
        lengths = np.full(self.slots_per_frame * self.symbols_per_slot, self.short_cp)
        if not self.extended_cp:
            lengths[:: 7 * self.slots_per_subframe] += self.fft_size * self.slots_per_subframe // 128
        return lengths.reshape(self.slots_per_frame, self.symbols_per_slot)

    @cached_property
    def slot_lengths(self) -> Index:
        """Samples in each slot, [slot in frame]."""
        return (self.cp_lengths + self.fft_size).sum(axis=1)

    @cached_property
    def slot_starts(self) -> Index:
        """First sample of each slot, counted from the frame's start, [slot in frame]."""
        return np.cumsum(self.slot_lengths) - self.slot_lengths

    @cached_property
    def body_starts(self) -> Index:
        """First sample after each prefix, counted from the slot's start, [slot in frame, symbol]."""
        return np.cumsum(self.cp_lengths + self.fft_size, axis=1) - self.fft_size

    @cached_property
    def symbol_phases(self) -> Complex:
        """The transmitter's factor on each symbol, [slot in frame, symbol]; a receiver conjugates it."""
        in_subframe = (self.slot_starts[:, None] + self.body_starts) % (self.frame_samples // 10)
        cycles_per_sample = Fraction(self.compensated_frequency_hz) / self.sample_rate_hz
        cycles = np.array([float(cycles_per_sample * int(n) % 1) for n in in_subframe.flat])
        return np.exp(-2j * np.pi * cycles).reshape(in_subframe.shape).astype(np.complex64)

    def slot_start(self, count: int) -> int:
        """Return the first sample of the slot that comes `count` slots after a frame's start."""
        frame, slot = divmod(count, self.slots_per_frame)
        return frame * self.frame_samples + int(self.slot_starts[slot])

"""The cyclic redundancy checks of the shared channels (TS 38.212 5.1)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Bits


@dataclass(frozen=True)
class Crc:
    """A generator polynomial, with bit i the coefficient of D^i."""

    polynomial: int

    @property
    def length(self) -> int:
        return self.polynomial.bit_length() - 1

    def weights(self, count: int) -> NDArray[np.uint32]:
        """Return what each of `count` bits adds, by XOR, to the remainder of the whole sequence."""
        return _descending_powers(self.polynomial, max(count, 64).bit_length())[-count:]

    def attach(self, bits: Bits) -> Bits:
        """Return `bits` with their parity appended along the last axis."""
        weights = self.weights(bits.shape[-1] + self.length)[: -self.length]
        remainder = np.bitwise_xor.reduce(weights * bits, axis=-1, keepdims=True)
        parity = remainder >> np.arange(self.length - 1, -1, -1) & 1
        return np.concatenate([bits, parity.astype(np.uint8)], axis=-1)

    def holds(self, bits: Bits) -> bool:
        """Tell whether a sequence ends in its own parity."""
        return not np.bitwise_xor.reduce(self.weights(len(bits)) * bits)


CRC24A = Crc(0x1864CFB)
CRC24B = Crc(0x1800063)
CRC16 = Crc(0x11021)


@cache
def _descending_powers(polynomial: int, log_count: int) -> NDArray[np.uint32]:
    """Return D^n modulo the polynomial, for n from 2^log_count - 1 down to 0."""
    if log_count == 0:
        return np.ones(1, np.uint32)
    degree = polynomial.bit_length() - 1
    lower = _descending_powers(polynomial, log_count - 1)
    upper = np.zeros_like(lower)
    power = int(lower[0])
    for bit in range(degree):
        power <<= 1
        power ^= polynomial * (power >> degree)
        upper ^= (lower >> bit & 1) * np.uint32(power)
    return np.concatenate([upper, lower])

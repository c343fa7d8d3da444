"""Low-PAPR sequences: the standard's two types (TS 38.211 5.2.2, 5.2.3) and the proposed sets.

Each is returned in the frequency domain, at unit mean power.
"""

from functools import cache
from importlib.resources import files
from math import isqrt

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Index
from ota.nr.sequences import gold

Spectrum = NDArray[np.complex128]

GROUPS = 30
PROPOSED_LENGTHS = {"qpsk": (6, 18, 30), "pi2bpsk": (12, 18, 24)}


@cache
def _digits(name: str, length: int) -> Index:
    """Return a table, [group, element]."""
    lines = files("ota.nr").joinpath("data/low_papr.txt").read_text("ascii").splitlines()
    words = next(line.split()[2:] for line in lines if line.startswith(f"{name} {length} "))
    return np.array([[int(digit) for digit in word] for word in words])


def from_phases(phi: Index) -> Spectrum:
    """Return exp(j pi phi / 4) on adjacent tones."""
    return np.exp(1j * np.pi * phi / 4)


def from_bits(bits: Index) -> Spectrum:
    """Return the DFT of (1 - 2 b(n)) j^n: the proposals' rotation, which goes on turning."""
    return np.fft.fft((1.0 - 2.0 * bits) * 1j ** (np.arange(bits.shape[-1]) % 4), norm="ortho")


def _spread_pi2bpsk(bits: Index) -> Spectrum:
    rotation = 1j ** (np.arange(len(bits)) % 2) * (1 + 1j) / np.sqrt(2)
    return np.fft.fft((1.0 - 2.0 * bits) * rotation, norm="ortho")


def type1(length: int, u: int, v: int = 0) -> Spectrum:
    """Return base sequence v of group u (5.2.2)."""
    n = np.arange(length)
    if length < 30:
        return from_phases(2 * _digits("type1", length)[u] - 3)
    if length == 30:
        return np.exp(-1j * np.pi * ((u + 1) * (n + 1) * (n + 2) % 62) / 31)
    prime = next(p for p in range(length - 1, 1, -1) if all(p % d for d in range(2, isqrt(p) + 1)))
    twice_q = 2 * prime * (u + 1) // 31
    root = (twice_q + 1) // 2 + v * (-1) ** twice_q
    m = n % prime
    return np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime)


def type2(length: int, u: int, c_init: int) -> Spectrum:
    """Return the sequence of group u, or from length 30 that of c_init (5.2.3)."""
    if length >= 30:
        return gold_pi2bpsk(length, c_init)
    if length == 6:
        return np.fft.fft(np.exp(1j * np.pi * (2 * _digits("type2", 6)[u] - 7) / 8), norm="ortho")
    return _spread_pi2bpsk(_digits("type2", length)[u])


def gold_pi2bpsk(length: int, c_init: int) -> Spectrum:
    """Return a Gold sequence as pi/2-BPSK, spread by a DFT."""
    return _spread_pi2bpsk(gold(c_init, length))


def proposed(family: str, length: int) -> Spectrum:
    """Return one of the sets in `PROPOSED_LENGTHS`, [group, element]."""
    digits = _digits(family, length)
    return from_phases(2 * digits - 3) if family == "qpsk" else from_bits(digits)


def lte(length: int) -> Spectrum:
    """Return LTE's set of length 6, 18 or 30, [group, element] (TS 36.211 5.5.1.2). NR kept the last."""
    if length == 30:
        return np.array([type1(length, u) for u in range(GROUPS)])
    return from_phases(2 * _digits("lte", length) - 3)


def group_and_number(identity: int, hopping: str, symbol_in_frame: int, length: int) -> tuple[int, int]:
    """Return u and v under group, sequence or neither hopping (6.4.1.1.1.2)."""
    if hopping == "group":
        bits = gold(identity // GROUPS, 8 * symbol_in_frame + 8)[-8:]
        return (int(np.packbits(bits, bitorder="little")[0]) + identity) % GROUPS, 0
    if hopping == "sequence" and length >= 72:
        return identity % GROUPS, int(gold(identity, symbol_in_frame + 1)[-1])
    return identity % GROUPS, 0

"""The pseudo-random sequence of TS 38.211 5.2.1, and the reference signals drawn from it."""

import numpy as np

from ota.arrays import Bits, Complex
from ota.nr.modulation import modulate

_DISCARDED = 1600
_DEGREE = 31


def m_sequence(state: int, degree: int, taps: tuple[int, ...], length: int) -> Bits:
    """Return x, in which x(n + degree) is the XOR of x(n + tap) and x(i) starts as bit i of `state`."""
    x = np.empty(max(length, degree), np.uint8)
    x[:degree] = (state >> np.arange(degree)) & 1
    known, stride = degree, 1
    while known < length:
        # Squaring a polynomial over GF(2) only doubles its exponents, so the rule also holds at
        # every power-of-two stride, and each pass can add about as many bits as there are.
        if known >= 2 * stride * degree:
            stride *= 2
        count = min(stride * (degree - max(taps)), length - known)
        new = x[known : known + count]
        new[:] = 0
        for tap in taps:
            start = known - stride * (degree - tap)
            new ^= x[start : start + count]
        known += count
    return x[:length]


def gold(c_init: int, length: int) -> Bits:
    """Return c(0) to c(length - 1) (TS 38.211 5.2.1)."""
    x1 = m_sequence(1, _DEGREE, (0, 3), _DISCARDED + length)
    x2 = m_sequence(c_init, _DEGREE, (0, 1, 2, 3), _DISCARDED + length)
    return x1[_DISCARDED:] ^ x2[_DISCARDED:]


def gold_qpsk(c_init: int, length: int) -> Complex:
    """Return r(0) to r(length - 1), at unit power (TS 38.211 6.4.1.1.1.1, 7.4.1.1.1)."""
    return modulate(gold(c_init, 2 * length), 2)


def symbol_seed(symbol_in_frame: int, identity: int, n_scid: int = 0, cdm_group: int = 0) -> int:
    """Return the c_init that DMRS and PTRS sequences share (TS 38.211 6.4.1.1.1, 6.4.1.2.1.2, 7.4.1.1.1)."""
    high = (symbol_in_frame + 1) * (2 * identity + 1) + cdm_group // 2
    return (2**17 * high + 2 * identity + n_scid) % 2**31

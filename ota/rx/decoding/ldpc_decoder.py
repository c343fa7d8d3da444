"""A layered LDPC decoder in 16-bit integers that works on many checks of a row at once.

Log-likelihood ratios are ln(P(0)/P(1)) times `LLR_SCALE`. The check rule is A-min* (Jones et al., 2003):
the least reliable bit of a check gets its own message of belief propagation, and the others share one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Bits, Mask
from ota.dsp.kernel import kernel
from ota.dsp.simd_int16 import WIDTH, excess, load, maximum, minimum, splat, store, where_greater
from ota.nr.coding.crc import Crc
from ota.nr.coding.ldpc import CORE_ROWS, LdpcCode

Soft = NDArray[np.int16]
Integers = NDArray[np.int64]

LLR_SCALE = 32
LLR_LIMIT = 2047
# A column has at most 30 messages, so its belief cannot overflow.
_MESSAGE_LIMIT = 1023


def empty_llrs(code: LdpcCode, blocks: int, reach: int | None = None) -> Soft:
    """Return zeros [block, position in the codeword], with the padding that `decode_blocks` needs.

    Columns from position `reach` on, of which nothing is known, are left out.
    """
    columns = max(-(-(code.length if reach is None else reach) // code.lifting), _core_columns(code))
    return np.zeros((blocks, columns * code.lifting + WIDTH), np.int16)


def _core_columns(code: LdpcCode) -> int:
    return code.systematic_columns + CORE_ROWS


def decode_blocks(
    code: LdpcCode, llrs: Soft, crc: Crc, iterations: int, bits: Bits, passed: Mask, stop_early: bool = True
) -> None:
    """Decode each block that has not `passed` into `bits` [block, bit], and mark those that pass now.

    `llrs` comes from `empty_llrs`, within ±`LLR_LIMIT`. A block passes when `bits` end in their `crc` and
    none is undecided: with no input at all every bit reads 0, and zeros satisfy any CRC.
    """
    graph = code.row_starts, code.edge_columns, code.edge_shifts
    if (
        not len(llrs) == len(bits) == len(passed)
        or llrs.shape[1] < _core_columns(code) * code.lifting + WIDTH
    ):
        raise ValueError("the arrays do not fit the code")
    _decode(llrs, *graph, code.lifting, crc.weights(bits.shape[1]), iterations, stop_early, bits, passed)


@kernel(inline="always")
def _box_plus(a: Any, b: Any) -> Any:
    """Return the reliability of the XOR of two bits whose reliabilities are `a` and `b`."""
    low, high = minimum(a, b), maximum(a, b)
    # The exact rule takes ln(1 + exp(low - high)) - ln(1 + exp(-low - high)) off the minimum. That is
    # close to a ramp that falls with the difference, times one that rises with the minimum.
    return low - (excess(splat(88), high - low) * minimum(low, splat(26)) >> splat(7))


@kernel(inline="always")
def _magnitude(value: Any) -> Any:
    return maximum(value, splat(0) - value)


@kernel(inline="always")
def _wrap(position: int, lifting: int) -> int:
    return position - lifting if position >= lifting else position


@kernel(inline="always")
def _aligned_zeros(count: int) -> Soft:
    array = np.zeros(count + 32, np.int16)
    return array[np.intp(-array.ctypes.data & 63) // 2 :]


@kernel(inline="always")
def _span(lifting: int) -> int:
    """Return the lifting size rounded up to whole vectors."""
    return (lifting + WIDTH - 1) // WIDTH * WIDTH


@kernel(error_model="numpy")
def _decode(
    llrs: Soft,
    row_starts: Integers,
    columns: Integers,
    shifts: Integers,
    lifting: int,
    crc_weights: NDArray[np.uint32],
    iterations: int,
    stop_early: bool,
    bits: Bits,
    passed: Mask,
) -> None:
    # Only core columns have beliefs: each of the others is in one check, and brings it the same ratio always.
    # A column stays in the rotation of the row that wrote it last, so that writes are aligned. Its first
    # vector is repeated after its end, so that a read in any other rotation is one load.
    rows = len(row_starts) - 1
    core_columns = columns[-1] + 1 - (rows - CORE_ROWS)
    span = _span(lifting)
    stride = span + WIDTH
    beliefs = _aligned_zeros(core_columns * stride)
    messages = _aligned_zeros(len(columns) * span)
    checks = _aligned_zeros(4 * span)
    rotations, heard = np.empty(core_columns, np.int64), np.empty(rows, np.int64)
    starts, offsets = np.empty(core_columns, np.int64), np.empty(core_columns, np.int64)

    for block in range(len(llrs)):
        if passed[block]:
            continue
        llr = llrs[block]
        for column in range(core_columns):
            for k in range(0, span, WIDTH):
                store(beliefs, column * stride + k, load(llr, column * lifting + k))
            store(beliefs, column * stride + lifting, load(llr, column * lifting))
            rotations[column] = 0
        # A row whose own parity bits were never sent has nothing to tell the others.
        for row in range(rows):
            own = columns[row_starts[row + 1] - 1] * lifting
            is_held = own + lifting + WIDTH <= len(llr)
            heard[row] = row < CORE_ROWS or (is_held and _union(llr[own : own + lifting]) != 0)

        for iteration in range(iterations):
            for row in range(rows):
                if not heard[row]:
                    continue
                first, last = row_starts[row], row_starts[row + 1] - (row >= CORE_ROWS)
                for edge in range(first, last):
                    starts[edge - first] = columns[edge] * stride
                    offsets[edge - first] = _wrap(shifts[edge] - rotations[columns[edge]] + lifting, lifting)
                    rotations[columns[edge]] = shifts[edge]
                own = columns[last] * lifting if row >= CORE_ROWS else 0
                _collect(
                    beliefs, starts, offsets, messages, first, last, llr, own, iteration, lifting, checks
                )
                _answer(beliefs, starts, messages, first, last, lifting, checks)

            # Asking the CRC only once the core checks hold keeps false passes as rare as with one try.
            if iteration == iterations - 1 or (
                stop_early and _core_holds(beliefs, rotations, row_starts, columns, shifts, lifting, checks)
            ):
                passed[block] = _decide(beliefs, rotations, lifting, crc_weights, bits[block])
                if passed[block]:
                    break


@kernel(forceinline=True, inner=True)
def _collect(
    beliefs: Soft,
    starts: Integers,
    offsets: Integers,
    messages: Soft,
    first: int,
    last: int,
    llr: Soft,
    own: int,
    iteration: int,
    lifting: int,
    checks: Soft,
) -> None:
    """Replace a row's messages by what its bits tell it, and sum that up in `checks`.

    `own` is where the row's own parity column begins in `llr`, or 0 for a core row.
    """
    span = _span(lifting)
    for k in range(0, span, WIDTH):
        parity, least, others = splat(0), splat(_MESSAGE_LIMIT), splat(_MESSAGE_LIMIT)
        if own:
            parity = load(llr, own + k)
            least = minimum(least, _magnitude(parity))
        for edge in range(first, last):
            j = np.uint64(edge - first)
            incoming = load(beliefs, starts[j] + _wrap(offsets[j] + k, lifting))
            if iteration:
                incoming = incoming - load(messages, edge * span + k)
            store(messages, edge * span + k, incoming)
            parity = parity ^ incoming
            magnitude = _magnitude(incoming)
            least, surer = minimum(least, magnitude), maximum(least, magnitude)
            others = _box_plus(others, surer) if j else minimum(others, surer)
        store(checks, k, parity)
        store(checks, span + k, least)
        store(checks, 2 * span + k, others)
        store(checks, 3 * span + k, _box_plus(others, least))


@kernel(forceinline=True, inner=True)
def _answer(
    beliefs: Soft, starts: Integers, messages: Soft, first: int, last: int, lifting: int, checks: Soft
) -> None:
    """Write a row's new messages, and the beliefs of its columns, from what `_collect` left."""
    span = _span(lifting)
    for k in range(0, span, WIDTH):
        parity, least = load(checks, k), load(checks, span + k)
        others, whole = load(checks, 2 * span + k), load(checks, 3 * span + k)
        for edge in range(first, last):
            incoming = load(messages, edge * span + k)
            size = where_greater(_magnitude(incoming), least, whole, others)
            message = where_greater(splat(0), parity ^ incoming, splat(0) - size, size)
            store(messages, edge * span + k, message)
            store(beliefs, starts[np.uint64(edge - first)] + k, incoming + message)
    for j in range(last - first):
        store(beliefs, starts[j] + lifting, load(beliefs, starts[j]))


@kernel(inner=True)
def _core_holds(
    beliefs: Soft,
    rotations: Integers,
    row_starts: Integers,
    columns: Integers,
    shifts: Integers,
    lifting: int,
    checks: Soft,
) -> bool:
    """Tell whether the hard decisions satisfy the core rows, which cover every systematic bit."""
    stride = _span(lifting) + WIDTH
    for row in range(CORE_ROWS):
        for k in range(0, lifting, WIDTH):
            parity = splat(0)
            for edge in range(row_starts[row], row_starts[row + 1]):
                offset = _wrap(shifts[edge] - rotations[columns[edge]] + lifting, lifting)
                parity = parity ^ load(beliefs, columns[edge] * stride + _wrap(offset + k, lifting))
            store(checks, k, parity)
        if _union(checks[:lifting]) < 0:
            return False
    return True


@kernel(inline="always")
def _union(values: Soft) -> np.int16:
    """Return the bitwise OR."""
    union = np.int16(0)
    for k in range(len(values)):
        union = np.int16(union | values[k])
    return union


@kernel(error_model="numpy", inner=True)
def _decide(
    beliefs: Soft, rotations: Integers, lifting: int, crc_weights: NDArray[np.uint32], bits: Bits
) -> bool:
    """Write the hard decisions, and tell whether all are decided and satisfy the CRC."""
    stride = _span(lifting) + WIDTH
    ordered = np.empty(len(bits) + lifting + WIDTH, np.int16)
    for column in range((len(bits) + lifting - 1) // lifting):
        for k in range(0, lifting, WIDTH):
            offset = _wrap(_wrap(lifting - rotations[column], lifting) + k, lifting)
            store(ordered, column * lifting + k, load(beliefs, column * stride + offset))
    remainder, undecided = np.uint32(0), False
    for k in range(len(bits)):
        bits[k] = ordered[k] < 0
        undecided |= ordered[k] == 0
        remainder = np.uint32(remainder ^ (crc_weights[k] if ordered[k] < 0 else np.uint32(0)))
    return remainder == 0 and not undecided

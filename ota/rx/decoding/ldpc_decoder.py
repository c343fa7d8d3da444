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
_CERTAIN = 32767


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
def _aligned(array: Soft) -> Soft:
    """Return an array from its first cache line on, which takes up to half a vector off it."""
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
    beliefs = _aligned(np.zeros(core_columns * stride + WIDTH, np.int16))
    messages = _aligned(np.empty(len(columns) * span + WIDTH, np.int16))
    checks = _aligned(np.empty(4 * span + WIDTH, np.int16))
    rotations, heard = np.empty(core_columns, np.int64), np.zeros(rows, np.int64)
    routes = np.empty((3, len(columns) * span // WIDTH), np.int64)

    for block in range(len(llrs)):
        if passed[block]:
            continue
        llr, is_routed = llrs[block], True
        for column in range(core_columns):
            for k in range(0, span, WIDTH):
                store(beliefs, column * stride + k, load(llr, column * lifting + k))
            store(beliefs, column * stride + lifting, load(llr, column * lifting))
        # A row whose own parity bits were never sent has nothing to tell the others.
        for row in range(rows):
            own = columns[row_starts[row + 1] - 1] * lifting
            is_held = own + lifting + WIDTH <= len(llr)
            is_heard = row < CORE_ROWS or (is_held and _union(llr[own : own + lifting]) != 0)
            is_routed &= is_heard == heard[row]
            heard[row] = is_heard
        if not is_routed:
            _route(row_starts, columns, shifts, heard, lifting, rotations, routes)

        for iteration in range(iterations):
            for row in range(rows):
                if not heard[row]:
                    continue
                first, last = row_starts[row], row_starts[row + 1] - (row >= CORE_ROWS)
                own = columns[last] * lifting if row >= CORE_ROWS else 0
                _collect(beliefs, routes, messages, first, last, llr, own, iteration, lifting, checks)
                _answer(beliefs, routes, messages, first, last, lifting, checks)

            # Asking the CRC only once the core checks hold keeps false passes as rare as with one try.
            if iteration == iterations - 1 or (
                stop_early and _core_holds(beliefs, rotations, row_starts, columns, shifts, lifting, checks)
            ):
                passed[block] = _decide(beliefs, rotations, lifting, crc_weights, bits[block])
                if passed[block]:
                    break


@kernel(inline="always")
def _route(
    row_starts: Integers,
    columns: Integers,
    shifts: Integers,
    heard: Integers,
    lifting: int,
    rotations: Integers,
    routes: Integers,
) -> None:
    """Find where each vector of messages reads its beliefs in the first iteration, where in any later one,
    and where it writes them. A row's vectors go edge by edge, for each `WIDTH` checks in turn.

    `rotations` gets that of each column after an iteration.
    """
    span = _span(lifting)
    for column in range(len(rotations)):
        rotations[column] = 0
    for later in range(2):
        for row in range(len(heard)):
            first, last = row_starts[row], row_starts[row + 1] - (row >= CORE_ROWS)
            for edge in range(first, last if heard[row] else first):
                start, vector = columns[edge] * (span + WIDTH), first * span // WIDTH + edge - first
                offset = _wrap(shifts[edge] - rotations[columns[edge]] + lifting, lifting)
                rotations[columns[edge]] = shifts[edge]
                for k in range(0, span, WIDTH):
                    routes[later, vector], routes[2, vector] = start + _wrap(offset + k, lifting), start + k
                    vector += last - first


@kernel(forceinline=True, inner=True, allocates=False)
def _collect(
    beliefs: Soft,
    routes: Integers,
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
    span, sources = _span(lifting), routes[min(iteration, 1)]
    for k in range(0, span, WIDTH):
        parity, least, others = splat(0), splat(_MESSAGE_LIMIT), splat(_CERTAIN)
        earlier = others
        if own:
            parity = load(llr, own + k)
            least = minimum(least, _magnitude(parity))
        start = (first * span + (last - first) * k) // WIDTH
        for vector in range(start, start + last - first):
            incoming = load(beliefs, sources[np.uint64(vector)])
            if iteration:
                incoming = incoming - load(messages, vector * WIDTH)
            store(messages, vector * WIDTH, incoming)
            parity = parity ^ incoming
            magnitude = _magnitude(incoming)
            least, surer = minimum(least, magnitude), maximum(least, magnitude)
            # Odd and even edges are summed apart, so that no sum waits for its last term.
            others, earlier = _box_plus(earlier, surer), others
        others = minimum(_box_plus(others, earlier), splat(_MESSAGE_LIMIT))
        store(checks, k, parity)
        store(checks, span + k, least)
        store(checks, 2 * span + k, others)
        store(checks, 3 * span + k, _box_plus(others, least))


@kernel(forceinline=True, inner=True, allocates=False)
def _answer(
    beliefs: Soft, routes: Integers, messages: Soft, first: int, last: int, lifting: int, checks: Soft
) -> None:
    """Write a row's new messages, and the beliefs of its columns, from what `_collect` left."""
    span, targets = _span(lifting), routes[2]
    for k in range(0, span, WIDTH):
        parity, least = load(checks, k), load(checks, span + k)
        others, whole = load(checks, 2 * span + k), load(checks, 3 * span + k)
        start = (first * span + (last - first) * k) // WIDTH
        for vector in range(start, start + last - first):
            incoming = load(messages, vector * WIDTH)
            size = where_greater(_magnitude(incoming), least, whole, others)
            message = where_greater(splat(0), parity ^ incoming, splat(0) - size, size)
            store(messages, vector * WIDTH, message)
            store(beliefs, targets[np.uint64(vector)], incoming + message)
    for vector in range(first * span // WIDTH, first * span // WIDTH + last - first):
        start = targets[np.uint64(vector)]
        store(beliefs, start + lifting, load(beliefs, start))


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
    remainder, least = np.uint32(0), np.uint16(1)
    for k in range(len(bits)):
        bits[k] = ordered[k] < 0
        least = min(least, np.uint16(ordered[k]))
        remainder = np.uint32(remainder ^ (crc_weights[k] if ordered[k] < 0 else np.uint32(0)))
    return bool(remainder == 0 and least > 0)

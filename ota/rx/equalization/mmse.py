"""The unbiased LMMSE equalizer: x̂ = (HᴴH + I)⁻¹Hᴴy / (1 - e), once y and H are whitened.

Here e = diag((HᴴH + I)⁻¹), and 1 / SINR = e / (1 - e).
The kernel's matrices are `simd` scratch, with a subcarrier in each lane.
"""

from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.kernel import kernel
from ota.dsp.simd import (
    LANES,
    clip,
    conj,
    first,
    get,
    load,
    prefetch,
    put,
    real,
    reciprocal,
    splat,
    store,
    store_real,
    total,
)
from ota.rx.interface import ChannelEstimate, ReceivedSlot

_UNROLL = 3
"""Symbols solved together, so that no sum waits for its last term."""
_AHEAD = 2 * LANES
"""Subcarriers that are asked for early: the processor cannot follow a row of each antenna and symbol."""


class RegionSetting(NamedTuple):
    """How to equalize subcarriers low..high-1 of some symbols, in a batch of slots."""

    whitening: Real
    """1 / noise amplitude, [slot, rx]."""
    rows: Index
    """Those of h that are on the air. The first `wanted` are output, and the others only suppressed."""
    wanted: int
    symbols: Index
    edges: Index
    """symbols[edges[g]:edges[g + 1]] share one factorization."""
    weights: Real
    """Its channel is weights[g, row, position] * h."""
    low: int
    high: int


def mmse(slot: ReceivedSlot, estimate: ChannelEstimate) -> tuple[Complex, Real]:
    """The default equalizer as a block. It counts the estimate's error as noise."""
    antennas, layers, *area = estimate.h.shape
    if slot.grid.shape != (antennas, *area):
        raise ValueError(f"h {estimate.h.shape} does not fit the grid {slot.grid.shape}")
    errors = np.broadcast_to(estimate.error_variance, estimate.h.shape).sum(axis=1)
    whitening = (np.reshape(estimate.noise_variance, (-1, 1, 1)) + errors).astype(np.float32) ** -0.5
    # Every element has a channel of its own, so the slot is taken as one long symbol.
    y = np.ascontiguousarray(slot.grid * whitening, np.complex64).reshape(antennas, 1, -1)
    h = np.ascontiguousarray(estimate.h.swapaxes(0, 1) * whitening, np.complex64).reshape(layers, *y.shape)
    symbols = np.empty((layers, *y.shape[1:]), np.complex64)
    noise = np.empty(symbols.shape, np.float32)
    white, weights = np.ones((1, antennas), np.float32), np.ones((1, layers, 1), np.float32)
    setting = RegionSetting(
        white, np.arange(layers), layers, np.arange(1), np.arange(2), weights, 0, y.shape[2]
    )
    equalize_region(0, y, h, symbols, noise, np.zeros((1, layers)), setting)
    return symbols.reshape(layers, *area), noise.reshape(layers, *area)


@kernel
def equalize_region(
    slot: int, grid: Complex, h: Complex, out: Complex, noise: Real, noise_sums: Real, setting: RegionSetting
) -> None:
    """Solve (H'H + I) x = H'y, and remove the bias.

    grid: [rx, symbol, subcarrier]. h: [row, rx, DMRS position, subcarrier].
    out, noise: [row, symbol, subcarrier]; noise is 1 / SINR. noise_sums: [slot, row], added to.
    """
    whitening, rows, wanted, symbols, edges, weights, low, high = setting
    _, antennas, positions, width = h.shape
    plane, layers = grid.shape[1] * width, len(rows)
    entries = layers * antennas
    at_dmrs, channel = _scratch(entries * positions), _scratch(entries)
    lower, work = _scratch(layers * layers), _scratch(_UNROLL * layers)
    gains, variances, sums = _scratch(layers), _scratch(layers), _scratch(layers)
    received, scales = _scratch(_UNROLL * antennas), _scratch(antennas)
    sums[:] = 0
    for r in range(antennas):
        put(scales, r, splat(whitening[slot, r]))

    for k in range(low, high, LANES):
        count = high - k
        for i in range(layers):
            for r in range(antennas):
                start = (rows[i] * antennas + r) * positions * width + k
                for d in range(positions):
                    prefetch(h, start + d * width + _AHEAD)
                    value = load(h, start + d * width, count) * real(get(scales, r))
                    put(at_dmrs, d * entries + i * antennas + r, value)

        for group in range(len(edges) - 1):
            for i in range(layers):
                for d in range(positions):
                    weight = splat(weights[group, rows[i], d])
                    for entry in range(i * antennas, (i + 1) * antennas):
                        value = get(at_dmrs, d * entries + entry) * weight
                        put(channel, entry, value + get(channel, entry) if d else value)
            _factor(channel, layers, antennas, lower, work)

            shared = splat(float(edges[group + 1] - edges[group]))
            for i in range(wanted):
                error = _inverse_diagonal(lower, layers, i, work)
                gain = reciprocal(clip(splat(1.0) - error, 1e-6, 1.0))
                put(gains, i, gain)
                put(variances, i, error * gain)
                put(sums, i, get(sums, i) + first(error * gain, count) * shared)

            for index in range(edges[group], edges[group + 1], _UNROLL):
                unrolled = min(edges[group + 1] - index, _UNROLL)
                for n in range(_UNROLL):
                    start = symbols[index + min(n, unrolled - 1)] * width + k
                    for r in range(antennas):
                        prefetch(grid, start + r * plane + _AHEAD)
                        value = load(grid, start + r * plane, count) * real(get(scales, r))
                        put(received, _UNROLL * r + n, value)
                _solve(channel, layers, antennas, lower, received, work)
                for i in range(wanted):
                    gain, variance = real(get(gains, i)), get(variances, i)
                    for n in range(unrolled):
                        start = rows[i] * plane + symbols[index + n] * width + k
                        store(out, start, count, get(work, _UNROLL * i + n) * gain)
                        store_real(noise, start, count, variance)
    for i in range(wanted):
        noise_sums[slot, rows[i]] += total(get(sums, i)).real


@kernel(inline="always")
def _scratch(values: int) -> Complex:
    return np.empty((values + 1, LANES), np.complex64)


@kernel(inline="always")
def _factor(channel: Complex, layers: int, antennas: int, lower: Complex, work: Complex) -> None:
    """H'H + I = L D L', with a unit diagonal in L. `lower` gets L, and 1 / D in place of that diagonal."""
    for i in range(layers):
        diagonal = splat(1.0)
        for r in range(antennas):
            value = get(channel, i * antennas + r)
            diagonal += real(value * conj(value))
        for j in range(i):
            value = splat(0.0)
            for r in range(antennas):
                value += conj(get(channel, i * antennas + r)) * get(channel, j * antennas + r)
            for m in range(j):
                value -= get(work, m) * conj(get(lower, j * layers + m))
            put(work, j, value)
            factor = value * real(get(lower, j * layers + j))
            put(lower, i * layers + j, factor)
            diagonal -= real(value * conj(factor))
        put(lower, i * layers + i, reciprocal(clip(diagonal, 1.0, 1e30)))


@kernel(inline="always")
def _inverse_diagonal(lower: Complex, layers: int, j: int, work: Complex) -> Complex:
    """Return entry (j, j) of the inverse of H'H + I, which is layer j's mean square error."""
    error = real(get(lower, j * layers + j))
    for i in range(j + 1, layers):
        value = splat(0.0) - get(lower, i * layers + j)
        for m in range(j + 1, i):
            value -= get(lower, i * layers + m) * get(work, m)
        put(work, i, value)
        error += real(value * conj(value)) * real(get(lower, i * layers + i))
    return error


@kernel(inline="always")
def _solve(channel: Complex, layers: int, antennas: int, lower: Complex, y: Complex, x: Complex) -> None:
    """Find x[layer, symbol] from y[rx, symbol] for three symbols."""
    for i in range(layers):
        a = b = c = splat(0.0)
        for r in range(antennas):
            w = conj(get(channel, i * antennas + r))
            a, b, c = a + w * get(y, 3 * r), b + w * get(y, 3 * r + 1), c + w * get(y, 3 * r + 2)
        for m in range(i):
            w = get(lower, i * layers + m)
            a, b, c = a - w * get(x, 3 * m), b - w * get(x, 3 * m + 1), c - w * get(x, 3 * m + 2)
        put(x, 3 * i, a)
        put(x, 3 * i + 1, b)
        put(x, 3 * i + 2, c)
    for i in range(layers - 1, -1, -1):
        w = real(get(lower, i * layers + i))
        a, b, c = w * get(x, 3 * i), w * get(x, 3 * i + 1), w * get(x, 3 * i + 2)
        for m in range(layers - 1, i, -1):
            w = conj(get(lower, m * layers + i))
            a, b, c = a - w * get(x, 3 * m), b - w * get(x, 3 * m + 1), c - w * get(x, 3 * m + 2)
        put(x, 3 * i, a)
        put(x, 3 * i + 1, b)
        put(x, 3 * i + 2, c)

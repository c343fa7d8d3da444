"""The bulky results that are kept for some slots."""

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, clip, conj, get, load, put, real, splat, store, total
from ota.nr.ofdm import Numerology
from ota.rx.frontend import Alignment
from ota.rx.slot.evm import CodewordMap, DataElements

_CONSTELLATION_POINTS = 512


def reported_channel(
    ofdm: Numerology, h: Complex, phases: Real, times: Real, alignment: Alignment, index: int, cfo_hz: float
) -> Complex:
    """Refer h[port, rx, position, subcarrier] of one slot to a whole start sample and to `cfo_hz`.

    `phases` are put back, and `times` is the middle of each position in symbols; both are [port, position].
    Returns [rx, port, position, subcarrier].
    """
    bodies = np.interp(times, np.arange(ofdm.symbols_per_slot), ofdm.body_starts[alignment.slots[index]])
    middles = bodies + ofdm.fft_size / 2
    lateness = alignment.starts[index] - round(alignment.starts[index]) + alignment.drift * middles
    cycles = (alignment.cfo_hz - cfo_hz) * middles / ofdm.sample_rate_hz
    turns = np.exp(1j * (phases + 2 * np.pi * cycles))[:, None, :, None]
    if lateness.any():
        # A phasor for each PRB times one for each of its subcarriers takes far fewer exponentials.
        slopes = -2j * np.pi / ofdm.fft_size * lateness[:, None, :, None]
        prbs = turns * np.exp(slopes * (np.arange(0, ofdm.subcarriers, 12) - ofdm.subcarriers // 2))
        turns = (prbs[..., None] * np.exp(slopes * np.arange(12))[..., None, :]).reshape(*prbs.shape[:3], -1)
    return np.ascontiguousarray((h * turns.astype(np.complex64)).swapaxes(0, 1))


def correction(ofdm: Numerology, alignment: Alignment, index: int, phase_origin: float) -> Complex:
    """Return the phasor [symbol, subcarrier] between a slot's grid and one that is demodulated plainly,
    from its nearest whole start sample. `phase_origin` is the sample from which the CFO was undone.
    """
    start = round(alignment.starts[index])
    middles = ofdm.body_starts[alignment.slots[index]] + ofdm.fft_size / 2
    lateness = alignment.starts[index] - start + alignment.drift * middles
    frequencies = (np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2) / ofdm.fft_size
    cycles = np.outer(lateness, frequencies) - alignment.cfo_hz * (start - phase_origin) / ofdm.sample_rate_hz
    return np.asarray(np.exp(2j * np.pi * cycles), np.complex64)


def grid_power(grid: Complex) -> Real:
    """Return the mean over the antennas of grid[rx, symbol, subcarrier]."""
    squares = np.einsum("rsk,rsk->sk", grid.view(np.float32), grid.view(np.float32))
    return np.asarray((squares[:, ::2] + squares[:, 1::2]) / np.float32(len(grid)))


def spread_elements(codewords: list[CodewordMap]) -> list[tuple[slice, Index]]:
    """Return for each run of layers as many of its data elements, spread evenly over the slot."""
    elements: dict[tuple[int, int], list[np.ndarray]] = {}
    for codeword in codewords:
        elements.setdefault((codeword.layers.start, codeword.layers.stop), []).append(codeword.positions)
    count = min(_CONSTELLATION_POINTS, *(sum(map(len, each)) for each in elements.values()))
    return [
        (slice(*layers), np.concatenate(each)[np.arange(count) * sum(map(len, each)) // count])
        for layers, each in elements.items()
    ]


def constellation(symbols: Complex, elements: list[tuple[slice, Index]]) -> Complex:
    """Return symbols[layer, symbol, subcarrier] at `spread_elements`, NaN for a layer not sent."""
    points = np.full((len(symbols), len(elements[0][1])), np.nan, np.complex64)
    for layers, chosen in elements:
        points[layers] = symbols.reshape(len(symbols), -1)[layers].take(chosen, axis=1)
    return points


def leakage(symbols: Complex, codewords: list[CodewordMap], sent: list[Complex]) -> Real:
    """Return the power of sent layer j in equalized layer i, from their correlation within each PRB.

    What noise alone would give is taken off, down to the precision of that.
    """
    layers, _, subcarriers = symbols.shape
    reference = np.zeros_like(symbols)
    for codeword, each in zip(codewords, sent, strict=True):
        _place(reference, codeword.elements, each)
    products = np.empty((subcarriers // 12, layers, layers), np.complex64)
    energies, error_energies = np.empty((2, subcarriers // 12, layers), np.float32)
    _sum_by_prb(symbols, reference, products, energies, error_energies)
    used = energies > 0
    energies = np.where(used, energies, np.inf)[:, None]
    gains = products / energies
    error_powers = error_energies[:, :, None] / energies.swapaxes(1, 2)
    prbs = np.maximum(used.sum(axis=0), 1)[:, None]
    chance = (error_powers / energies).sum(axis=0) / prbs
    powers = (np.abs(gains + np.eye(layers) * used[:, :, None]) ** 2).sum(axis=0) / prbs
    return np.asarray(np.maximum(powers - chance, chance / np.sqrt(prbs)))


@kernel(allocates=False)
def _place(grid: Complex, data: DataElements, values: Complex) -> None:
    """Write a codeword's values[layer, element] to grid[layer, symbol, subcarrier]."""
    for layer in range(data.layers):
        for run in range(len(data.runs)):
            target = (data.first_layer + layer) * grid.shape[1] * grid.shape[2] + data.runs[run, 0]
            source, length = layer * values.shape[1] + data.runs[run, 1], data.runs[run, 2]
            for n in range(0, length, LANES):
                store(grid, target + n, length - n, load(values, source + n, length - n))


@kernel
def _sum_by_prb(symbols: Complex, sent: Complex, products: Complex, energies: Real, errors: Real) -> None:
    """Sum over the elements that are sent: error i times conj(sent j) in products[PRB, i, j], and the
    energies of the sent and of the error in energies[PRB, layer] and errors[PRB, layer].
    """
    layers, length, width = symbols.shape
    own = np.empty((layers * length + 1, LANES), np.complex64)
    wrong = np.empty_like(own)
    for prb in range(len(products)):
        for i in range(layers):
            energy = error = splat(0.0)
            for row in range(i * length, (i + 1) * length):
                value = load(sent, row * width + 12 * prb, 12)
                power = real(value * conj(value))
                is_sent = real(clip(power * splat(1e9), 0.0, 1.0))
                difference = (load(symbols, row * width + 12 * prb, 12) - value) * is_sent
                energy += power
                error += real(difference * conj(difference))
                put(own, row, value)
                put(wrong, row, difference)
            energies[prb, i], errors[prb, i] = total(energy).real, total(error).real
        for i in range(layers):
            for j in range(layers):
                product = splat(0.0)
                for symbol in range(length):
                    product += get(wrong, i * length + symbol) * conj(get(own, j * length + symbol))
                products[prb, i, j] = total(product)

"""The bulky results that are kept for some slots."""

import numpy as np

from ota.arrays import Complex, Real
from ota.nr.ofdm import Numerology
from ota.rx.evm import CodewordMeter
from ota.rx.frontend import Alignment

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
        frequencies = (np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2) / ofdm.fft_size
        turns = turns * np.exp(-2j * np.pi * lateness[:, None, :, None] * frequencies)
    return np.ascontiguousarray((h * turns.astype(np.complex64)).swapaxes(0, 1))


def grid_power(grid: Complex) -> Real:
    """Return the mean over the antennas of grid[rx, symbol, subcarrier]."""
    squares = np.einsum("rsk,rsk->sk", grid.view(np.float32), grid.view(np.float32))
    return np.asarray((squares[:, ::2] + squares[:, 1::2]) / np.float32(len(grid)))


def constellation(symbols: Complex, meters: list[CodewordMeter]) -> Complex:
    """Return data symbols spread evenly over symbols[layer, symbol, subcarrier], NaN for a layer not sent."""
    elements: dict[tuple[int, int], list[np.ndarray]] = {}
    for meter in meters:
        elements.setdefault((meter.layers.start, meter.layers.stop), []).append(meter.codeword.elements)
    count = min(_CONSTELLATION_POINTS, *(sum(map(len, each)) for each in elements.values()))
    points = np.full((len(symbols), count), np.nan, np.complex64)
    for (start, stop), each in elements.items():
        chosen = np.concatenate(each)[np.arange(count) * sum(map(len, each)) // count]
        points[start:stop] = symbols[start:stop].reshape(stop - start, -1).take(chosen, axis=1)
    return points


def leakage(symbols: Complex, meters: list[CodewordMeter], sent: list[Complex]) -> Real:
    """Return the power of sent layer j in equalized layer i, from their correlation within each PRB.

    What noise alone would give is taken off, down to the precision of that.
    """
    layers, slot_symbols, subcarriers = symbols.shape
    reference = np.zeros((layers, slot_symbols * subcarriers), np.complex64)
    for meter, each in zip(meters, sent, strict=True):
        elements = meter.codeword.elements.astype(np.intp)
        for row, values in zip(reference[meter.layers], each, strict=True):
            row[elements] = values

    def by_prb(grid: Complex) -> Complex:
        return (
            grid.reshape(layers, slot_symbols, -1, 12)
            .transpose(2, 0, 1, 3)
            .reshape(subcarriers // 12, layers, -1)
        )

    reference = by_prb(reference)
    errors = by_prb(symbols) - reference
    errors *= reference != 0
    energies = np.vecdot(reference, reference).real
    used = energies > 0
    energies = np.where(used, energies, np.inf)[:, None]
    gains = errors @ reference.conj().swapaxes(1, 2) / energies
    error_powers = np.vecdot(errors, errors).real[:, :, None] / energies.swapaxes(1, 2)
    prbs = np.maximum(used.sum(axis=0), 1)[:, None]
    chance = (error_powers / energies).sum(axis=0) / prbs
    powers = (np.abs(gains + np.eye(layers) * used[:, :, None]) ** 2).sum(axis=0) / prbs
    return np.asarray(np.maximum(powers - chance, chance / np.sqrt(prbs)))

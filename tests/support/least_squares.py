"""The plainest receiver for one layer of type 1 DMRS, written from TS 38.211 and not from the project."""

import numpy as np

DMRS_SYMBOLS = {1: (2, 11), 2: (2, 7, 11)}


def gold_qpsk(c_init, count):
    x1, x2 = [1] + [0] * 30, [c_init >> n & 1 for n in range(31)]
    for n in range(1600 + 2 * count):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    signs = 1 - 2 * (np.array(x1) ^ np.array(x2))[1600 : 1600 + 2 * count]
    return (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)


def demodulate(samples, carrier, start, cfo_hz):
    """Return the grid of a slot at 15 or 30 kHz, [antenna, symbol, subcarrier]."""
    rate, scs_khz = carrier["sample_rate_hz"], carrier["scs_khz"]
    size = rate // (1000 * scs_khz)
    prefixes = [
        size * 9 // 128 + (size * scs_khz // 1920 if n % (7 * scs_khz // 15) == 0 else 0) for n in range(14)
    ]
    bodies = np.cumsum(prefixes) + size * np.arange(14)
    time = bodies[:, None] + np.arange(size)
    turns = carrier["frequency_hz"] * bodies[:, None] % rate / rate - cfo_hz * time / rate
    grid = np.fft.fft(samples[:, start + time] * np.exp(2j * np.pi * turns))
    return grid[..., np.arange(12 * carrier["prbs"]) - 6 * carrier["prbs"]]


def evm_percent(samples, experiment, slot, start, cfo_hz, bits_per_symbol):
    """Divide by the pilots, interpolate linearly, combine the antennas, and measure to the nearest point."""
    carrier, dmrs, [ue] = experiment["carrier"], experiment["dmrs"], experiment["ue"]
    used = np.arange(12 * ue["first_prb"], 12 * (ue["first_prb"] + ue["prbs"]))
    grid, cell = demodulate(samples, carrier, start, cfo_hz), carrier["cell_id"]
    positions, estimates = DMRS_SYMBOLS[dmrs["additional_position"]], []
    for symbol in positions:
        c_init = (2**17 * (14 * slot + symbol + 1) * (2 * cell + 1) + 2 * cell) % 2**31
        pilots = (
            np.sqrt(2) * gold_qpsk(c_init, 6 * carrier["prbs"])[used[::2] // 2 - 6 * dmrs["reference_crb"]]
        )
        estimates.append([np.interp(used, used[::2], row[used[::2]] / pilots) for row in grid[:, symbol]])
    data = [n for n in range(ue["first_symbol"], ue["first_symbol"] + ue["symbols"]) if n not in positions]
    weights = np.array([np.interp(data, positions, row) for row in np.eye(len(positions))])
    h = np.einsum("ps,pak->ask", weights, estimates)
    equalized = (h.conj() * grid[:, data][..., used]).sum(axis=0) / (np.abs(h) ** 2).sum(axis=0)
    levels = 2 ** (bits_per_symbol // 2)
    scale = np.sqrt(2 * (levels**2 - 1) / 3)
    parts = np.stack([equalized.real, equalized.imag]) * scale
    nearest = np.clip(2 * np.floor(parts / 2) + 1, 1 - levels, levels - 1)
    return 100 * np.sqrt(np.mean(((parts - nearest) ** 2).sum(axis=0))) / scale

"""A Wiener filter for a fixed, flat delay profile."""

import numpy as np

import ota

SPREAD = 0.04  # Paths are taken to lie within this share of a symbol, about the slot's timing.
ASSUMED_SNR = 100


def wiener(slot: ota.ReceivedSlot) -> ota.ChannelEstimate:
    h = np.zeros((len(slot.grid), *slot.dmrs.shape), complex)  # [rx, layer, symbol, subcarrier]
    for layer, symbols, band, dmrs_symbols, blocks, _ in slot.segments:
        at = dmrs_symbols[:, None, :, None], blocks[None, :, None, :]
        pilots = slot.dmrs[layer][at]  # [position, code block, symbol, pilot]
        raw = (slot.grid[:, *at] * pilots.conj()).sum(axis=(3, 4)) / (abs(pilots) ** 2).sum(axis=(2, 3))

        known, wanted = blocks.mean(axis=1), np.arange(band.start, band.stop)
        among = np.sinc(SPREAD * (known[:, None] - known)) + np.eye(len(known)) / ASSUMED_SNR
        smooth = raw @ np.linalg.solve(among, np.sinc(SPREAD * (known[:, None] - wanted)))

        times, every = dmrs_symbols.mean(axis=1), np.arange(symbols.start, symbols.stop)
        linear = np.transpose([np.interp(every, times, unit) for unit in np.eye(len(times))])
        h[:, layer, symbols, band] = linear @ smooth

    residual = (slot.grid - (h * slot.dmrs).sum(axis=1))[:, slot.dmrs.any(axis=0)]
    return ota.ChannelEstimate(h=h, noise_variance=np.mean(abs(residual) ** 2, axis=1))


ota.register_estimator("wiener", wiener)

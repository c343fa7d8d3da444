"""Which DMRS ports are sent, their channels, and which CDM groups carry no data."""

from dataclasses import dataclass

import numpy as np

from ota.analysis.detect.burst import Burst
from ota.analysis.detect.grid import DYNAMIC_RANGE
from ota.arrays import Complex, Index, Real
from ota.nr.dmrs import Link, standard_pattern

MIN_PORT_SHARE = 0.005
"""Of the strongest port's power. Less may have leaked from it."""
_MIN_PORT_SNR = 2.5
"""Over the noise in its estimate."""
_CHUNK_PRBS = {"type1": 2, "type2": 4}
"""The fewest that leave a residual after fitting a line for each of four cover codes."""
_EMPTY_SHARE = 0.25


@dataclass(frozen=True)
class _Fit:
    """A straight line in frequency for each cover code, in each chunk of PRBs."""

    levels: Complex
    """[..., chunk, code]."""
    slopes: Complex
    centres: Real
    residual: float
    gain: float
    """The noise in a level over that in a pilot."""

    def at(self, k: Index) -> Complex:
        """Return [..., subcarrier, code]."""
        chunk = np.abs(k[:, None] - self.centres).argmin(axis=1)
        offsets = (k - self.centres[chunk]).astype(np.float32)[:, None]
        return self.levels[..., chunk, :] + self.slopes[..., chunk, :] * offsets


@dataclass(frozen=True)
class Ports:
    link: Link
    """Whose Rel-18 cover codes were used."""
    ports: tuple[int, ...]
    h: Complex
    """[antenna, slot, DMRS position, subcarrier, port], at the DMRS's power."""
    noise: float
    estimate_noise: float
    cdm_groups_without_data: int


def _fit(estimates: Complex, k: Index, covers: Complex, size: int) -> _Fit:
    """`estimates` is [..., pilot] and `covers` [pilot, code]. The last chunk overlaps the one before."""
    size, codes = min(size, len(k)), covers.shape[1]
    index = np.minimum(np.arange(0, len(k), size), len(k) - size)[:, None] + np.arange(size)
    centres = k[index].mean(axis=1)
    offsets = (k[index] - centres[:, None]) * (size > 2 * codes)
    design = np.concatenate([covers[index], covers[index] * offsets[..., None]], axis=-1)
    inverse = np.linalg.pinv(design).astype(np.complex64)
    chunks = estimates[..., index, None]
    weights = inverse @ chunks
    spare = max(size - codes * (1 + (size > 2 * codes)), 1)
    residual = np.mean(np.abs(chunks - design.astype(np.complex64) @ weights) ** 2) * size / spare
    gain = np.mean((np.abs(inverse[:, :codes]) ** 2).sum(axis=-1))
    return _Fit(weights[..., :codes, 0], weights[..., codes:, 0], centres, float(residual), float(gain))


def find_ports(burst: Burst, link: Link) -> Ports | None:
    """With a double-symbol DMRS, the symbols' phases must have been compensated."""
    pattern = standard_pattern(link, "e" + burst.dmrs_type)
    sets = []
    for group in range(pattern.cdm_groups):
        estimates, (places, m) = burst.least_squares(group), burst.comb(group)
        for sign in (1, -1)[: burst.length]:
            ports = [
                p for p, code in enumerate(pattern.codes) if (code.cdm_group, code.time[1]) == (group, sign)
            ]
            covers = np.array([np.take(pattern.codes[port].frequency, m, mode="wrap") for port in ports]).T
            despread = (estimates[..., 0, :] + sign * estimates[..., -1, :]) / 2
            k, a_prb = burst.k[places], len(m) // len(burst.outline.prbs)
            fit = _fit(despread, k, covers, _CHUNK_PRBS[burst.dmrs_type] * a_prb)
            power = (np.abs(fit.levels) ** 2).reshape(-1, len(ports))
            is_clear = (
                power.mean(axis=0) > (_MIN_PORT_SNR + 10 / np.sqrt(len(power))) * fit.residual * fit.gain
            )
            sets.append((np.array(ports), power.mean(axis=0) * is_clear, despread, k, covers, a_prb))
    strongest = max(power.max() for _, power, *_ in sets)
    if not strongest:
        return None
    channels: dict[int, Complex] = {}
    fits = []
    for numbers, power, despread, k, covers, a_prb in sets:
        if (sent := power > MIN_PORT_SHARE * strongest).any():
            options = [
                _fit(despread, k, covers[:, sent], prbs * a_prb)
                for prbs in (4, 2, 1)
                if prbs * a_prb > 2 * sent.sum()
            ]
            fits.append(min(options, key=lambda fit: fit.residual * (1 + 4 * fit.gain)))
            channels |= dict(
                zip(numbers[sent].tolist(), np.moveaxis(fits[-1].at(burst.k), -1, 0), strict=True)
            )
    found = tuple(sorted(channels))
    residual = max(float(np.mean([fit.residual for fit in fits])), DYNAMIC_RANGE * strongest / 3)
    estimate_noise = 2 * residual * float(np.mean([fit.gain for fit in fits]))
    groups = max(pattern.groups_of(found)) + 1
    while groups < pattern.cdm_groups and _is_empty(burst, groups, residual * burst.length):
        groups += 1
    h = np.stack([channels[port] for port in found], axis=-1)
    return Ports(link, found, h, residual * burst.length, estimate_noise, groups)


def _is_empty(burst: Burst, group: int, noise: float) -> bool:
    power = (np.abs(burst.y[..., burst.comb(group)[0]]) ** 2).mean(axis=(0, 1, 3)) - noise
    full = power[burst.data_symbols].mean() if burst.data_symbols else 10 * noise
    return bool(power[list(burst.outline.dmrs_symbols)].mean() < _EMPTY_SHARE * full)

"""Finds PTRS among a grant's equalized symbols (TS 38.211 6.4.1.2, 7.4.1.2)."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ota.analysis.detect import gold
from ota.analysis.detect.burst import Burst
from ota.analysis.detect.data import Equalized
from ota.analysis.detect.grid import phases
from ota.analysis.detect.ports import Ports
from ota.arrays import Mask
from ota.nr import ptrs
from ota.nr.dmrs import standard_pattern

MIN_SCORE = 5.0
"""In standard deviations of data."""
MIN_CORRELATION = 0.6
_HIT_RADIUS, _HIT_SHARE = 0.15, 0.9
_PRE_DFT_SLOTS = 10
_PRE_DFT_PATTERNS = ((2, 2), (2, 4), (4, 2), (4, 4), (8, 4))


@dataclass(frozen=True)
class FoundPtrs:
    keys: dict[str, int]
    """Of [ue.ptrs]."""
    layer: int
    amplitude: float
    rnti_modulus: int
    rnti_remainder: int
    """The place or the cover code of PTRS tells this much of the RNTI."""
    score: float
    elements: Mask
    """[symbol, subcarrier or sample]."""
    choices: tuple[tuple[int, int], ...] = ()
    """With transform precoding: those of the identities and shifts that still fit."""


def _symbols(burst: Burst, density: int) -> list[int]:
    return list(ptrs.symbols(burst.outline.symbols, burst.outline.dmrs_symbols, density))


def can_show_ptrs(burst: Burst) -> bool:
    """Say whether the sparsest PTRS would have been found."""
    elements = len(burst.t) * len(_symbols(burst, 4)) * max(len(burst.outline.prbs) // 4, 1)
    return 0.9 * np.sqrt(2 * elements) > MIN_SCORE


def find_ptrs(burst: Burst, ports: Ports, equalized: Equalized) -> tuple[list[FoundPtrs], Equalized]:
    """Return each layer's PTRS, the clearest first, and the symbols less the CPE that it shows."""
    pattern, prbs = standard_pattern(ports.link, "e" + burst.dmrs_type), len(burst.outline.prbs)
    found: list[tuple[FoundPtrs, np.ndarray]] = []
    for layer, port in enumerate(ports.ports):
        group = pattern.cdm_group(port)
        places, m = burst.comb(group)
        products = np.zeros(equalized.x.shape[1:], np.complex64)
        products[..., places] = (
            equalized.x[layer][..., places]
            * burst.reference(burst.t[:, burst.positions[:1]], group, m).conj()
        )
        cosines, options = phases(products).real.sum(axis=0), []
        # A few elements are enough if each lies on the pilot's very point, where data seldom does.
        reach = _HIT_RADIUS**2 + 3 * equalized.variance[layer]
        hits = (np.abs(products - np.clip(products.real, 1, np.sqrt(len(ports.ports)))) ** 2 < reach).sum(
            axis=0
        )
        chance = np.clip(hits[burst.data_symbols][:, places].mean() / len(burst.t), 0.03, _HIT_SHARE / 2)
        for time, frequency, offset in itertools.product((1, 2, 4), (2, 4), range(4)):
            modulus = prbs % frequency or frequency
            for remainder in range(modulus):
                elements = np.zeros(cosines.shape, bool)
                own = 12 * np.array(ptrs.prbs(range(prbs), frequency, remainder), int)
                elements[np.ix_(_symbols(burst, time), own + ptrs.re_offset(pattern, port, offset))] = True
                count, total, hit = (
                    len(burst.t) * elements.sum(),
                    cosines[elements].sum(),
                    hits[elements].sum(),
                )
                llr = hit * np.log(_HIT_SHARE / chance) + (count - hit) * np.log(
                    (1 - _HIT_SHARE) / (1 - chance)
                )
                score = total / np.sqrt(max(count, 1) / 2)
                if total > MIN_CORRELATION * count and (score > MIN_SCORE or llr > MIN_SCORE**2 / 2):
                    keys = {"time_density": time, "frequency_density": frequency, "re_offset": offset}
                    amplitude = float(np.median(np.abs(products[:, elements])))
                    options.append(FoundPtrs(keys, layer, amplitude, modulus, remainder, score, elements))
        if options:
            found.append((max(options, key=lambda option: option.score), products))
    found.sort(key=lambda pair: -pair[0].score)
    if len(found) == 1 and found[0][0].elements.sum(axis=1).max() >= 8:
        cpe = np.angle((phases(found[0][1]) * found[0][0].elements).sum(axis=-1))
        equalized = replace(equalized, x=equalized.x * np.exp(-1j * cpe)[..., None])
    return [each for each, _ in found], equalized


def find_pre_dft_ptrs(burst: Burst, equalized: Equalized, choices: list[tuple[int, int]]) -> list[FoundPtrs]:
    """Its sequence follows from the identity and the slot, so it narrows down the `choices` of those."""
    ofdm, x = burst.grid.ofdm, equalized.x[0]
    identities, shifts = np.array(choices).T
    x, t = x[:_PRE_DFT_SLOTS], burst.t[:_PRE_DFT_SLOTS]
    options = []
    for time, (groups, samples) in itertools.product((1, 2), _PRE_DFT_PATTERNS):
        symbols = _symbols(burst, time)
        if not symbols or 2 * groups * samples > x.shape[-1]:
            continue
        places = ptrs.pre_dft_positions(x.shape[-1], groups, samples)
        values = x[:, symbols][..., places] / (1j ** (places % 2) * np.exp(1j * np.pi / 4))
        cosines = phases(values).real.sum(axis=1)
        first = burst.grid.symbols_in_frame[t[:, symbols[0]]] + shifts[:, None]
        seeds = gold.seeds_of(first % (ofdm.symbols_per_slot * ofdm.slots_per_frame), 2 * identities[:, None])
        matched = ((1 - 2.0 * gold.bits(seeds[..., None], np.arange(len(places)))) * cosines).sum(axis=1)
        for remainder in range(samples):
            cover = (
                ptrs.pre_dft_values(places, samples, 0, 0, remainder)
                / ptrs.pre_dft_values(places, samples, 0, 0, 0)
            ).real
            totals = matched @ cover
            # With so many choices, and values that pi/2-BPSK data has too, chance reaches further.
            if totals.max() > max(MIN_SCORE * np.sqrt(values.size), MIN_CORRELATION * values.size):
                elements = np.zeros(x.shape[1:], bool)
                elements[np.array(symbols)[:, None], places] = True
                keys = {"time_density": time, "groups": groups, "samples_per_group": samples}
                left = tuple(choices[index] for index in np.flatnonzero(totals > 0.999 * totals.max()))
                score = totals.max() / np.sqrt(values.size)
                options.append(
                    FoundPtrs(
                        keys, 0, float(np.median(np.abs(values))), samples, remainder, score, elements, left
                    )
                )
    return sorted(options, key=lambda option: -option.score)[:1]

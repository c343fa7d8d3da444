"""Least-squares (LS) estimates on each CDM set's pilots: the sequence and the TD-OCC are removed."""

from itertools import combinations

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, conj, load, splat, store
from ota.rx.estimation.adaptation import AdaptiveFilter
from ota.rx.estimation.cdm_sets import CdmSet
from ota.rx.estimation.time_filter import interpolation

_CANCELLATION_PASSES = 4
_MIN_PILOT_POWER = 0.01
"""Of the mean power: no pilot is divided by less."""


class PilotReader:
    """Pilots are [slot, rx, position, segment, pilot]."""

    def __init__(self, cdm_sets: list[CdmSet]) -> None:
        self._cdm_sets = cdm_sets
        self._matched = [cdm_set.sequences.conj() * np.float32(cdm_set.noise_gain) for cdm_set in cdm_sets]
        self._td_occ_pairs: list[tuple[int, int]] = []
        self._strengths = {
            index: (np.abs(cdm_set.sequences) ** 2).sum(axis=1) * np.float32(cdm_set.noise_gain)
            for index, cdm_set in enumerate(cdm_sets)
            if not _is_flat(cdm_set)
        }
        interfering = set(self._strengths)
        for (a, one), (b, other) in combinations(enumerate(cdm_sets), 2):
            if _differ_in_time_cover_alone(one, other):
                self._td_occ_pairs.append((a, b))
            elif np.intersect1d(one.elements, other.elements).size:
                interfering |= {a, b}
        self._interfering = sorted(interfering)

    def read(self, grids: Complex, slots: Index) -> list[Complex]:
        flat = grids.reshape(*grids.shape[:2], -1)
        return [self._read(flat, slots, index) for index in range(len(self._cdm_sets))]

    def _read(self, flat: Complex, slots: Index, index: int) -> Complex:
        elements, matched = self._cdm_sets[index].elements, self._matched[index]
        pilots = np.zeros((*flat.shape[:2], elements[0].size), np.complex64)
        places = elements.reshape(len(elements), -1).astype(np.uint64)
        _gather(flat, places, matched.reshape(len(matched), *places.shape), slots, pilots)
        return pilots.reshape(*flat.shape[:2], *elements.shape[1:])

    def levelled(self, index: int, pilots: Complex, slots: Index) -> Complex:
        """Return a CDM set's pilots without the ripple of a sequence that is not flat."""
        if index not in self._strengths:
            return pilots
        strengths = self._strengths[index][slots, None]
        # Where the sequence has a null, its neighbours stand in.
        sums, weights = (
            np.where(strengths < _MIN_PILOT_POWER, _with_neighbours(each), each)
            for each in (pilots, strengths)
        )
        return np.asarray(sums / np.maximum(weights, _MIN_PILOT_POWER))

    def coherence(self, pilots: list[Complex]) -> tuple[Real, Real]:
        """Return for each slot a quick statistic of whether the DMRS is there, and its mean delay.

        With p[m] = y[m + code length] conj(y[m]) it is |Σp|² / Σ|p|², which is exponential
        with unit mean for any unrelated signal. The delay is in units of 1 / subcarrier spacing.
        """
        cdm_set, own = self._cdm_sets[0], pilots[0]
        lag = cdm_set.code_length
        if len(cdm_set.subcarriers) <= lag:
            return np.zeros(len(own)), np.zeros(len(own))
        sums, energies = np.zeros(len(own), np.complex128), np.zeros(len(own))
        _sum_lag_products(own, lag, np.empty(2 * (own.shape[4] - lag), np.float32), sums, energies)
        measure = np.abs(sums) ** 2 / np.maximum(energies, 1e-300)
        return measure, -np.angle(sums) / (2 * np.pi * (cdm_set.subcarriers[lag] - cdm_set.subcarriers[0]))

    def separate(
        self,
        grids: Complex,
        slots: Index,
        pilots: list[Complex],
        filters: list[AdaptiveFilter],
        speeds: Index,
    ) -> list[Complex]:
        """Return the pilots less what other CDM sets leak into them. `speeds` are their Doppler classes."""
        pilots = list(pilots)
        if self._interfering:
            self._cancel(grids, slots, pilots, filters)
        for a, b in self._td_occ_pairs:
            if len(self._cdm_sets[a].positions) > 1:
                # A channel that moves between the two symbols shows under the other time cover.
                steps = [_step(self._cdm_sets[each], pilots[each], int(speeds[each])) for each in (a, b)]
                pilots[a], pilots[b] = pilots[a] + steps[1] / 2, pilots[b] + steps[0] / 2
        return pilots

    def _cancel(
        self, grids: Complex, slots: Index, pilots: list[Complex], filters: list[AdaptiveFilter]
    ) -> None:
        """Cancel the sets from each other in turn (SIC), and weight sequences that are not flat."""
        rest = grids.reshape(*grids.shape[:2], -1).copy()
        fitted = {index: np.zeros_like(pilots[index]) for index in self._interfering}
        for done in range(_CANCELLATION_PASSES):
            for index in self._interfering:
                cdm_set = self._cdm_sets[index]
                left = self._read(rest, slots, index)
                if index in self._strengths:
                    strengths = self._strengths[index][slots]
                    seen = fitted[index] + (left if done else self.levelled(index, left, slots))
                    weighted = left + strengths[:, None] * fitted[index]
                    fit = filters[index].provisional(seen).fit_unevenly(weighted, strengths)
                else:
                    wiener = filters[index].provisional(fitted[index] + left)
                    fit = (fitted[index] + left) @ wiener.analysis @ wiener.to_pilots
                change = (fit - fitted[index])[:, :, None] * cdm_set.sequences[slots, None]
                rest[:, :, cdm_set.elements] -= change
                fitted[index] = fit
        for index in self._interfering:
            pilots[index] = fitted[index] + self._read(rest, slots, index)


@kernel(allocates=False)
def _gather(grids: Complex, places: Index, matched: Complex, slots: Index, pilots: Complex) -> None:
    """Add to pilots[slot, rx] the grid at places[symbol], times matched[slot in frame, symbol]."""
    for index, slot in enumerate(slots):
        for antenna in range(grids.shape[1]):
            grid, out = grids[index, antenna], pilots[index, antenna]
            for symbol in range(len(places)):
                where, weights = places[symbol], matched[slot, symbol]
                for n in range(len(out)):
                    out[n] += grid[where[n]] * weights[n]


@kernel(fastmath={"reassoc", "contract"})
def _sum_lag_products(pilots: Complex, lag: int, scratch: Real, sums: Complex, energies: Real) -> None:
    """Add up each slot's p and |p|², in double precision since the squares can pass single's range."""
    slots, antennas, positions, segments, length = pilots.shape
    plane, products = positions * segments * length, scratch.view(np.complex64)
    for slot in range(slots):
        for start in range(slot * antennas * plane, (slot * antennas + 1) * plane, length):
            for k in range(0, len(products), LANES):
                count, product = len(products) - k, splat(0.0)
                for at in range(start + k, start + k + antennas * plane, plane):
                    product += load(pilots, at + lag, count) * conj(load(pilots, at, count))
                store(products, k, count, product)
            re = im = energy = 0.0
            for n in range(len(products)):
                x, y = np.float64(scratch[2 * n]), np.float64(scratch[2 * n + 1])
                re, im, energy = re + x, im + y, energy + x * x + y * y
            sums[slot] += complex(re, im)
            energies[slot] += energy


def _step(cdm_set: CdmSet, pilots: Complex, speed: int) -> Complex:
    """Return how far the pilots move from the first symbol of each double DMRS to its second."""
    weights = interpolation(speed, cdm_set.times, cdm_set.positions[-1] + 2)
    steps = np.diff(weights, axis=0)[list(cdm_set.positions)].astype(np.complex64)
    return (steps @ pilots.reshape(*pilots.shape[:3], -1)).reshape(pilots.shape)


def _with_neighbours(values: Complex | Real) -> Complex | Real:
    sums = values.copy()
    sums[..., 1:] += values[..., :-1]
    sums[..., :-1] += values[..., 1:]
    return sums


def _is_flat(cdm_set: CdmSet) -> bool:
    powers = np.abs(cdm_set.sequences[cdm_set.sequences.any(axis=(1, 2, 3, 4))]) ** 2
    return bool(np.allclose(powers, cdm_set.power, rtol=1e-2))


def _differ_in_time_cover_alone(one: CdmSet, other: CdmSet) -> bool:
    if len(one.time_cover) != 2 or not np.array_equal(one.elements, other.elements):
        return False
    flipped = other.sequences * np.array([1, -1])[:, None, None, None]
    return bool(np.allclose(one.sequences, flipped, atol=1e-3))

"""Cancelling two tones: the receiver's DC offset, and the transmitter's carrier leakage at the CFO.

A mean of the samples takes the data on the nearest subcarrier for a tone, so both are measured mainly on the
DMRS symbols. The DC is constant. The leakage fades and turns with the channel, so each slot has its own.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ota.arrays import Complex, Index, Mask, Real
from ota.plan.frame import Plan
from ota.plan.grant import Grant
from ota.rx.frontend import Alignment, Grids
from ota.rx.sync.spur_fit import FEWEST_SLOTS, Precise, SpurFit, before_step, inverse_covariance, optimism_of

_TRAINING_VECTORS = 96
"""PRBs times slots from which the covariance R is wanted."""
_FEWEST_PRBS = 2.5
_LONGEST_TABULATED = 24
_HINT, _SIGNIFICANT = 5.0, 20.0
"""A squared amplitude over its variance: worth a closer look, and taken as real."""
_NEGLIGIBLE = 1e-4
"""Of a subcarrier's power."""
_DC_MEMORY = 0.85
"""From batch to batch."""
_UNRESOLVED = 0.0015
"""Within this CFO, in subcarriers, the two tones turn too little in a batch of slots to be told apart."""
_REFITS, _SETTLED = 3, 1.0
"""R is learnt again until the leakage moves by less than this share of its variance."""
_FIRST_BATCHES, _IDLE_BATCHES = 3, 8
"""Once neither tone has shown in the first batches, only one in so many is examined."""


class SpurCanceller:
    def __init__(self, plan: Plan, antennas: int, dc_hz: float) -> None:
        """`dc_hz` is where the receiver's DC lies, which is not 0 in samples that have been shifted."""
        self._ofdm, self._dc_hz = plan.ofdm, dc_hz
        self._dc = np.zeros(antennas, np.complex128)
        self._dc_variance = np.zeros(antennas)
        self._leaking = False
        self._quiet_batches = 0
        self.use(plan)

    def use(self, plan: Plan) -> None:
        """Measure on this plan's DMRS from now on."""
        self._plan = plan
        grants = [plan.received_grants(slot) for slot in range(len(plan.slots))]
        own = [{symbol for grant in each for symbol in grant.layout.dmrs_symbols} for each in grants]
        self.symbols = sorted(set().union(*own))
        self._is_dmrs = np.array([[symbol in each for symbol in self.symbols] for each in own])
        self._descrambling = lru_cache(maxsize=4)(self._descrambling_of)
        self._dmrs_may_repeat = any(ue.transform_precoding for ue in plan.received_ues)
        self._has_fixed_ripple = any(_has_fixed_ripple(grant) for each in grants for grant in each)

    @property
    def is_active(self) -> bool:
        return self._leaking or bool(self._dc.any())

    def restart(self) -> None:
        self._quiet_batches = 0

    def prepare(self, samples: Complex, origin: int, reach: tuple[int, int]) -> tuple[Complex, int, Complex]:
        """Return the samples to demodulate, the index of their first, and the constant to take off them."""
        dc = self._dc.astype(np.complex64)
        if not self._dc_hz or not dc.any():
            return samples, origin, dc
        (first, stop), cycles = reach, self._dc_hz / self._ofdm.sample_rate_hz
        coarse = np.exp(2j * np.pi * (cycles * np.arange(first, stop, 1024) % 1)).astype(np.complex64)
        tone = np.outer(coarse, np.exp(2j * np.pi * cycles * np.arange(1024)).astype(np.complex64)).ravel()
        return samples[:, first - origin : stop - origin] - np.outer(dc, tone[: stop - first]), first, 0 * dc

    def cancel(
        self, grids: Grids, alignment: Alignment, origin: int, found: Mask | None
    ) -> tuple[int, bool, Real]:
        """Measure both tones in the slots that were `found`, or in all, and take the leakage off the grids.

        Return how many slots come before any step in the DC (looked for only among all), whether the DC
        moved so far that they should be demodulated again, and each slot's leakage power, a mean over rx.
        """
        count = len(alignment.slots)
        powers, places = np.full(count, np.nan), np.arange(count) if found is None else np.flatnonzero(found)
        self._quiet_batches += 1
        if not len(places) or (self._quiet_batches > _FIRST_BATCHES and self._quiet_batches % _IDLE_BATCHES):
            return count, False, powers
        if not np.isfinite(grids.powers[places]).all():
            return count, False, powers
        fit, floor = self._fit(grids, alignment, origin, places)
        if fit is None:
            return count, False, powers
        unresolved = self._is_unresolved(alignment)
        error, variance = fit.dc(unresolved)
        applied = self._dc
        if found is None and applied.any() and (steady := before_step(fit, applied)) < count:
            return steady, True, powers
        if self._update_dc(error, variance, floor):
            self._quiet_batches = 0
            return count, True, powers
        leakage, evidence = fit.leakage(0 * applied)
        evidence += _SIGNIFICANT * (self._leaking and len(places) < FEWEST_SLOTS)
        self._leaking = bool(
            ((evidence > _SIGNIFICANT) & ((np.abs(leakage) ** 2).mean(axis=0) > floor)).any()
        )
        if self._leaking:
            self._remove(leakage, grids, alignment.slots[places], places)
        else:
            leakage[:] = 0
        if self.is_active:
            self._quiet_batches = 0
        if unresolved:
            both = leakage + applied * fit.j_cd / fit.j_cc
            leakage = both if (np.abs(both) ** 2 * fit.j_cc).mean() > _HINT else leakage
        if leakage.any():
            powers[places] = (np.abs(leakage) ** 2).mean(axis=1)
        return count, False, powers

    def _is_unresolved(self, alignment: Alignment) -> bool:
        return abs(self._dc_hz - alignment.cfo_hz) < _UNRESOLVED * self._ofdm.scs_hz

    def _update_dc(self, error: Precise, variance: Real, floor: Real) -> bool:
        """Jump to a DC that is plainly another, and say so; average in one that is not."""
        jumped = np.abs(error) ** 2 > np.maximum(_SIGNIFICANT * variance, floor / self._ofdm.fft_size)
        earlier = self._dc_variance / _DC_MEMORY
        gain = np.where(jumped, 1, earlier / (earlier + variance))
        dc, variance = self._dc + gain * error, gain * variance
        real = np.abs(dc) ** 2 > np.maximum(_HINT * variance, floor / self._ofdm.fft_size)
        self._dc, self._dc_variance = dc * real, variance * real
        return bool(jumped.any())

    def _remove(self, leakage: Precise, grids: Grids, slots: Index, places: Index) -> None:
        ofdm, tones = self._ofdm, grids.windows.leakage
        tones[places] = leakage[:, :, None] * ofdm.symbol_phases[slots, None].conj()
        grids.values[:, :, self.symbols, ofdm.subcarriers // 2] -= tones[:, :, self.symbols]
        powers = np.abs(tones[:, :, 0]) ** 2 / ofdm.fft_size
        grids.powers[:] = np.maximum(grids.powers - powers, 1e-3 * grids.powers)
        grids.prefix_products[:] -= powers.mean(axis=1)
        grids.stray_products[:] -= powers.mean(axis=1) * (1 - 1 / ofdm.symbols_per_slot)

    def _fit(
        self, grids: Grids, alignment: Alignment, origin: int, places: Index
    ) -> tuple[SpurFit | None, Real]:
        """Return the equations, or None if there is plainly no tone, and the negligible power, [rx]."""
        ofdm, slots = self._ofdm, alignment.slots[places]
        position = ofdm.subcarriers // 2 + (self._dc_hz - alignment.cfo_hz) / ofdm.scs_hz
        centre, nearest = ofdm.subcarriers // 2, min(max(round(position), 0), ofdm.subcarriers - 1)
        wanted = max(_TRAINING_VECTORS // len(slots), 12)
        prbs, observed = _prbs_near(ofdm.prbs, centre // 12, nearest // 12, wanted)
        subcarriers = (12 * prbs[:, None] + np.arange(12)).ravel()
        descrambling, allocated = self._descrambling(tuple(prbs.tolist()))
        descrambling, others = descrambling[slots], observed if len(prbs) >= 3 * observed else 1
        # Without other PRBs like it, only a changing DMRS tells a tone from the channel of its PRB.
        alone = allocated[others:].sum() < _FEWEST_PRBS * allocated[:observed].max()
        is_blind = self._has_fixed_ripple or (alone and (len(slots) < FEWEST_SLOTS or self._dmrs_may_repeat))
        # z and the signatures are [rx, symbol, slot, PRB, subcarrier].
        z = grids.values[:, :, np.array(self.symbols)[:, None], subcarriers][places] * descrambling[:, None]
        z = z.reshape(*z.shape[:3], -1, 12).transpose(1, 2, 0, 3, 4).astype(np.complex128, order="C")
        a_d = self._dc_signature(grids, origin, position, subcarriers[: 12 * observed])[places]
        a_d = (a_d * descrambling[..., : 12 * observed]).swapaxes(0, 1).reshape(*z.shape[1:3], -1, 12)
        a_c = (ofdm.symbol_phases[slots][:, self.symbols].conj() * descrambling[..., centre % 12]).T
        blind, blind_weight = self._blind_terms(grids, alignment, origin, places)
        if is_blind:
            if not blind_weight:
                return None, np.zeros(len(z))
            power = (np.abs(z[:, :, :, :observed]) ** 2).mean(axis=(1, 2, 4)).max(axis=1) + 1e-60
            weights = np.full((len(slots), 1), blind_weight) / power
            return SpurFit(*(weights * each for each in blind)), _NEGLIGIBLE * power
        looks = self._is_dmrs[slots].sum(axis=0)

        def solve(training: Precise) -> tuple[SpurFit, Real]:
            inverse, power = inverse_covariance(training, training.shape[3] * looks)
            white_z, white_a = (
                (each.reshape(*each.shape[:-3], -1, 12) @ inverse).reshape(*z.shape[:3], -1)
                for each in (z[:, :, :, :observed], a_d)
            )
            flat, place = a_d.reshape(*z.shape[1:3], -1), centre % 12
            terms = (
                np.vecdot(flat, white_z),
                a_c.conj() * white_z[..., place],
                np.vecdot(flat, white_a).real + 1e-300,
                np.abs(a_c) ** 2 * inverse[:, :, place, place, None].real,
                a_c.conj() * white_a[..., place],
            )
            weights = blind_weight / power
            sums = (own.sum(axis=1).T + weights * more for own, more in zip(terms, blind, strict=True))
            return SpurFit(*sums), _NEGLIGIBLE * power

        # A tone in what R is learnt from would partly cancel itself. So R first comes from other PRBs,
        # and then from all, less the tones as found so far.
        unresolved = self._is_unresolved(alignment)
        fit, floor = solve(z[:, :, :, others:])
        if not self._leaking and len(prbs) - others > 2 * _FEWEST_PRBS and fit.leakage(0 * self._dc)[1].any():
            fit = replace(fit, optimism=optimism_of(z[:, :, :, others:], looks, centre % 12))
        for passes in range(_REFITS):
            dc, variance = fit.dc(unresolved)
            dc *= np.abs(dc) ** 2 > _HINT * variance
            leakage, evidence = fit.leakage(dc)
            if not dc.any() and evidence.max() < _HINT:
                return (fit if passes or self.is_active else None), floor
            rest = z.copy()
            rest[:, :, :, :observed] -= dc[:, None, None, None, None] * a_d
            rest[:, :, :, 0, centre % 12] -= leakage.T[:, None] * a_c
            earlier, (fit, floor) = fit, solve(rest)
            if (np.abs(fit.b_c / fit.j_cc - earlier.b_c / earlier.j_cc) ** 2 * fit.j_cc).mean() < _SETTLED:
                break
        return fit, floor

    def _blind_terms(
        self, grids: Grids, alignment: Alignment, origin: int, places: Index
    ) -> tuple[tuple[Precise | float, ...], int]:
        """Return `SpurFit`'s terms for the mean of each slot's other symbols, and their weight at unit power.

        The data is their noise, but they see a DC that lies exactly on a data subcarrier.
        """
        size, turn = self._ofdm.fft_size, 2 * np.pi * alignment.cfo_hz / self._ofdm.sample_rate_hz
        others = [each for each in range(self._ofdm.symbols_per_slot) if each not in self.symbols]
        if self._dc_hz or not len(others):
            return (0.0,) * 5, 0
        means = grids.means[places][:, :, others].mean(axis=2) - self._dc
        middles = grids.windows.starts[places][:, others] + (origin - alignment.starts[0] + (size - 1) / 2)
        a_c = (
            np.exp(1j * turn * middles).mean(axis=1, keepdims=True)
            * np.sinc(turn * size / 2 / np.pi)
            / size**0.5
        )
        terms = means, a_c.conj() * means, 1.0, np.abs(a_c) ** 2 + 1e-12 / size, a_c.conj()
        return terms, size * len(others)

    def _dc_signature(self, grids: Grids, origin: int, position: float, subcarriers: Index) -> Precise:
        """Return the Dirichlet kernel of a unit DC at subcarrier `position`, [slot, symbol, subcarrier]."""
        windows, size = grids.windows, self._ofdm.fft_size
        bins = (position - subcarriers + size / 2) % size - size / 2
        kernel = size * np.sinc(bins) / np.sinc(bins / size) * np.exp(1j * np.pi * bins * (size - 1) / size)
        cycles = self._dc_hz / self._ofdm.sample_rate_hz * (origin + windows.starts[:, self.symbols]) % 1
        phases = windows.phases[:, self.symbols] * np.exp(2j * np.pi * cycles)
        slopes, which = np.unique(windows.slopes[:, self.symbols], return_inverse=True)
        return np.asarray((kernel * np.exp(1j * np.outer(slopes, subcarriers)))[which] * phases[:, :, None])

    def _descrambling_of(self, prbs: tuple[int, ...]) -> tuple[Complex, Real]:
        """Return what undoes the DMRS's phase, [slot in frame, symbol, subcarrier]; 0 on other symbols.

        Also return the share of the DMRS symbols in which each PRB is allocated.
        """
        subcarriers = (12 * np.array(prbs)[:, None] + np.arange(12)).ravel()
        sequences = np.zeros((*self._is_dmrs.shape, len(subcarriers)), np.complex64)
        for slot, rows in enumerate(sequences):
            for grant in self._plan.received_grants(slot):
                places = [self.symbols.index(symbol) for symbol in grant.layout.dmrs_symbols]
                own = grant.dmrs_sequence[:, :, subcarriers].sum(axis=0)
                rows[places] = np.where(own != 0, own, rows[places])
        allocated = sequences[self._is_dmrs].reshape(-1, len(prbs), 12).any(axis=2).mean(axis=0)
        return (np.exp(-1j * np.angle(sequences)) * self._is_dmrs[:, :, None]).astype(np.complex64), allocated


def _has_fixed_ripple(grant: Grant) -> bool:
    """Say whether the DMRS's amplitude varies, and alike in every symbol, so that no PRB is like another.

    The tabulated low-PAPR sequences of type 2 do so (TS 38.211 5.2.3.2).
    """
    if not grant.ue.transform_precoding:
        return False
    levels = np.abs(grant.dmrs_sequence[grant.ue.layers[0].cdm_group, 0])
    levels = levels[levels > 0]
    return len(levels) <= _LONGEST_TABULATED and bool(np.ptp(levels) > 0.01 * levels.max())


@lru_cache(maxsize=16)
def _prbs_near(prbs: int, centre: int, dc: int, wanted: int) -> tuple[Index, int]:
    """Return the PRBs to learn R from, and how many of the first hold the tones. The centre comes first."""
    distances = np.minimum(np.abs(np.arange(prbs) - centre) + 1, np.abs(np.arange(prbs) - dc))
    distances[centre] = -1
    return np.argsort(distances, kind="stable")[:wanted], int((distances <= 1).sum())

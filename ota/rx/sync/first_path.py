"""Placing a lock on the channel's first path, so that all others lie in the cyclic prefix (CP) after it.

The DMRS gives the power delay profile (PDP) only modulo the alias period of its FD-OCCs, which can be as
short as 1.2 CPs. The CP correlation, which is the true PDP convolved with the CP, says where each path lies.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Real
from ota.plan.frame import Plan
from ota.plan.grant import Layout
from ota.rx.estimation.cdm_sets import CdmSet, estimated_rows, find_cdm_sets
from ota.rx.estimation.delay_profile import STRONG_PATH, learn_profile
from ota.rx.estimation.path_grid import PathGrid
from ota.rx.estimation.pilots import PilotReader
from ota.rx.frontend import best_backoff
from ota.rx.sync.excerpt import Excerpt, Position

_MAX_SUBCARRIERS, _MAX_OBSERVATIONS, _ROUNDS = 288, 16, 6
"""Bounds on the work of learning the PDP."""
_MIN_CELLS = 3
"""Resolution cells in an alias period, below which paths cannot be told apart."""
_WEAKEST_PATH = 1e-3
"""Of the strongest path's power."""
_PATH_SNR, _CHANCE_SNR = 4.0, 16.0
"""With n observations, a path counts whose SNR over all pilots is the first + the second / n."""
_CLUSTER_CELLS = 0.7
_SPAN_COST, _EARLY_COST, _FITTED_REWARD = 4.0, 6.0, 3.0
"""Log-priors: for each CP that the paths span, for one well before the strongest, and for the DMRS's fit."""
_CLUSTER_GAP, _SPLIT_COST = 3.0, 1e4
"""Paths fewer cells apart than the first are one cluster, not to be spread over two alias periods."""
_CORRELATIONS = 1 - np.geomspace(0.95, 1e-3, 16)
"""Those tried for the part of the CP that is free of ISI."""
_COMPACT_CP = 1.2
_EDGE_POWER = 0.05
_EARLY_CP, _LEAD_CP = 0.2, 0.45
"""From the first, a path counts as well before the strongest. The estimator looks up to the second."""
_DISTANT_CP, _WEAKEST_DISTANT_PATH = 1.05, 0.02
"""This far from the strongest, it needs this much of its power."""
_STRAY_DEVIATIONS, _WEAKEST_STRAY = 5.0, 0.05
"""A CP correlation that no fitted path explains counts from this significance and share of the power."""
_END_SYMBOLS, _END_SHARE = 4, 0.3
"""In this many symbols at either end of the slot, it must be this share of what it is at the other."""


class FirstPath(NamedTuple):
    delay: int
    """Samples after the strongest path."""
    backoff: int
    stray_delay: int | None
    """Samples from it to a path beyond what the DMRS resolves, which the estimator will take for another."""


class _Paths(NamedTuple):
    delays: Real
    """Samples."""
    powers: Real


class _Sounder:
    """Learns the paths about the strongest, for the slots that share a layout."""

    def __init__(self, cdm_sets: list[CdmSet], fft_size: int) -> None:
        self._reader, self._size = PilotReader(cdm_sets), fft_size
        self._cdm_sets = cdm_sets
        self._grids = [PathGrid(_narrowed(each), each.wide_window.centred()) for each in cdm_sets]
        self.cell = fft_size / min(max(each.width for each in cdm_sets), _MAX_SUBCARRIERS)
        self._cluster = max(_CLUSTER_CELLS * self.cell, fft_size * max(each.shaping for each in cdm_sets))
        """Spectral shaping's taps look like paths either side of each, and belong to it."""
        self.period = fft_size * min(each.window.period for each in cdm_sets)
        self.design_period = fft_size / max(each.span for each in cdm_sets)
        """By multiples of which the paths of ports that are not in the grant seem delayed."""
        self.is_resolving = all(each.wide_window.period > each.window.period for each in cdm_sets)
        """Whether the aliases are only partial, so that the DMRS has a say."""
        cp, guard = fft_size * cdm_sets[0].cp, fft_size * min(each.window.guard for each in cdm_sets)
        self.lead = max(min(guard, _LEAD_CP * cp), min(_CLUSTER_GAP * self.cell, _EARLY_CP * cp), self.cell)
        """A weak path takes the lock if it lies this far before the strong ones."""

    def paths(self, values: Complex, slot: int) -> _Paths:
        """Return the paths that stand above the noise, with those close to a stronger one merged."""
        found, slots = [], np.array([slot])
        read = self._reader.read(values[None], slots)
        pilots = [self._reader.levelled(index, own, slots) for index, own in enumerate(read)]
        for cdm_set, grid, own in zip(self._cdm_sets, self._grids, pilots, strict=True):
            rows = own.reshape(-1, own.shape[-1])[:, : grid.pilots]
            rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_OBSERVATIONS)).astype(int)]
            profile = learn_profile(grid, rows, None, _ROUNDS, np.inf)
            snrs = profile.powers * grid.pilots / profile.noise / (_PATH_SNR + _CHANCE_SNR / len(rows))
            found.append([profile.delays * self._size, profile.powers * cdm_set.area, snrs])
        delays, powers, snrs = np.hstack(found)
        merged = []
        while powers.any():
            near = np.abs(delays - delays[np.argmax(powers)]) < self._cluster
            if snrs[near].sum() > 1:
                merged.append((np.average(delays[near], weights=powers[near]), powers[near].sum()))
            delays, powers, snrs = delays[~near], powers[~near], snrs[~near]
        delays, powers = np.array(merged or [(0.0, 1.0)]).T
        kept = powers > _WEAKEST_PATH * powers.max()
        return _Paths(delays[kept], powers[kept] / powers[kept].sum())


def _narrowed(cdm_set: CdmSet) -> CdmSet:
    kept = cdm_set.subcarriers < _MAX_SUBCARRIERS
    width = min(cdm_set.width, _MAX_SUBCARRIERS)
    return replace(
        cdm_set, subcarriers=cdm_set.subcarriers[kept], covers=cdm_set.covers[:, kept], width=width
    )


class FirstPathFinder:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._ofdm = plan, plan.ofdm
        self._sounders: dict[tuple[Layout, ...], _Sounder] = {}

    def find(self, excerpt: Excerpt, strongest: Position) -> FirstPath:
        cp, sounder = self._ofdm.short_cp, self._sounder(strongest.slot)
        # Weak late paths are unseen so far, and likelier than early ones.
        usual_backoff = cp // 4
        if sounder.period < _MIN_CELLS * sounder.cell:
            return FirstPath(0, usual_backoff, None)
        fitted = sounder.paths(excerpt.grid(strongest), strongest.slot)
        delays, powers = self._unaliased(excerpt, strongest, fitted, sounder), fitted.powers
        first = delays[powers >= STRONG_PATH * powers.max()].min()
        # One spoilt pilot, such as that on DC, looks like weak paths at every delay.
        credible = (np.abs(delays) <= _DISTANT_CP * cp) | (powers >= _WEAKEST_DISTANT_PATH * powers.max())
        first = delays[(delays < first - sounder.lead) & credible].min(initial=first)
        first = round(first) if abs(first) > _CLUSTER_CELLS * sounder.cell else 0
        backoff = min(
            best_backoff(self._ofdm, delays[credible] - first, powers[credible]),
            usual_backoff + round(first - min(delays.min(), first)),
        )
        stray = self._stray_delay(excerpt, strongest, delays[powers > _WEAKEST_STRAY / 2])
        return FirstPath(first, backoff, None if stray is None else stray - first)

    def _stray_delay(self, excerpt: Excerpt, strongest: Position, delays: Real) -> int | None:
        """Return the delay of the strongest CP that does not overlap those of the paths, if any shows."""
        cp, reach = self._ofdm.short_cp, self._ofdm.fft_size // 2
        tried = np.arange(-reach, reach + 1)
        apart = np.abs(tried[:, None] - delays).min(axis=1, initial=reach) >= cp
        if not apart.any():
            return None
        excesses = []
        for symbols in slice(None), slice(_END_SYMBOLS), slice(-_END_SYMBOLS, None):
            coherences, count = excerpt.cp_coherences(strongest, np.arange(-reach - cp, reach), symbols)
            means = np.convolve(coherences.real, np.ones(cp) / cp, "valid")
            # A tone correlates at every offset, and so does not stand above the median.
            excesses.append(((means - max(np.median(means[apart]), 0)) * apart, count))
        (whole, count), (early, _), (late, _) = excesses
        best = int(np.argmax(whole))
        threshold = max(_STRAY_DEVIATIONS / np.sqrt(2 * count * cp), _WEAKEST_STRAY)
        # A slot that a break has torn has its other timing at one end only.
        lasts = min(early[best], late[best]) > _END_SHARE * max(early[best], late[best])
        return int(tried[best]) if whole[best] > threshold and lasts else None

    def _sounder(self, slot: int) -> _Sounder:
        plan = self._plan
        layouts = [tuple(grant.layout for grant in plan.received_grants(n)) for n in range(len(plan.slots))]
        if layouts[slot] not in self._sounders:
            slots = [n for n, each in enumerate(layouts) if each == layouts[slot]]
            cdm_sets = find_cdm_sets(plan, estimated_rows(plan), slots)
            self._sounders[layouts[slot]] = _Sounder(cdm_sets, self._ofdm.fft_size)
        return self._sounders[layouts[slot]]

    def _unaliased(self, excerpt: Excerpt, strongest: Position, fitted: _Paths, sounder: _Sounder) -> Real:
        """Return the likeliest delays: as fitted, or in an alias period that begins at one of the paths."""
        cp, period = self._ofdm.short_cp, sounder.period
        folded = (fitted.delays + period / 2) % period - period / 2
        own = folded[np.argmin(np.abs(folded))]
        hypotheses = fitted.delays[None]
        for each in sorted({period, sounder.design_period}):
            firsts = own - (own - fitted.delays[:, None] + 1e-6) % each
            hypotheses = np.vstack([hypotheses, firsts + (fitted.delays - firsts) % each])
        is_fitted = np.abs(hypotheses - fitted.delays).max(axis=1) < 1
        first_strong = hypotheses[:, fitted.powers >= STRONG_PATH * fitted.powers.max()].min(axis=1)
        is_early = hypotheses.min(axis=1) < np.maximum(own - _EARLY_CP * cp, first_strong - sounder.lead)
        spans = np.ptp(hypotheses, axis=1)
        splits_a_cluster = np.abs(period - spans) < min(
            _CLUSTER_GAP * sounder.cell, period - _DISTANT_CP * cp
        )
        priors = -_SPAN_COST * spans / cp - _EARLY_COST * is_early - _SPLIT_COST * splits_a_cluster
        priors += _FITTED_REWARD * is_fitted * sounder.is_resolving

        offsets = np.arange(int(hypotheses.min()) - cp, int(hypotheses.max()))
        inside = cp / 2 - np.abs(offsets + 0.5 + cp / 2 - hypotheses[:, :, None])
        # At the ends of a strong path's CP, a small error in its delay would outweigh the weak paths.
        strong = fitted.powers > _EDGE_POWER * fitted.powers.max()
        clear = np.abs(inside[:, strong]).min(axis=(0, 1)) > max(sounder.cell / 2, 1)
        shapes = fitted.powers @ (inside[:, :, clear] > 0)
        coherences, count = excerpt.cp_coherences(strongest, offsets[clear])
        # A correlation near 1 shows weak paths by their ISI, but a real signal's filters cause some too. So a
        # channel longer than the CP must win by its paths' own CPs, in a least-squares fit.
        explained = (shapes @ coherences.real).clip(0) ** 2 / (np.vecdot(shapes, shapes) + 1e-30)
        best, compact = np.argmax(priors + count * explained), spans < _COMPACT_CP * cp
        if compact[best]:
            best = np.argmax(
                np.where(compact, priors + count * _log_likelihoods(coherences, shapes), -np.inf)
            )
        return np.asarray(hypotheses[best])


def _log_likelihoods(coherences: Complex, shapes: Real) -> Real:
    """Return how well one sample at each offset fits each of shapes[shape, offset] of the CP correlation.

    x[n] and x[n + N] are Gaussian, with a correlation r that is the shape times the likeliest scale:
    ln p = -ln(1 - r²) - 2 (1 - r coherence) / (1 - r²).
    """
    # The offsets with the least ISI give the phase of the CFO that is left.
    phase = np.angle(np.sum(coherences / (1.001 - np.abs(coherences) ** 2) ** 2))
    r = _CORRELATIONS[:, None, None] * shapes
    terms = -np.log(1 - r**2) - 2 * (1 - r * (coherences * np.exp(-1j * phase)).real) / (1 - r**2)
    return np.asarray(terms.sum(axis=2).max(axis=0))

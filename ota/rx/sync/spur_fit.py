"""Generalized least squares for the DC offset and the carrier leakage.

With the DMRS sequence undone, what a PRB holds of the channel has much the same covariance R (12 x 12) in
every PRB and slot, whatever the ports. A tone with signature a then has the amplitude aᴴR⁻¹z / aᴴR⁻¹a,
whose error follows the noise and not the signal.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Index, Real

Precise = NDArray[np.complex128]

FEWEST_SLOTS = 4
"""From which their scatter is of use."""
_FEWEST_VECTORS = 36
"""PRBs times slots, below which R needs heavy diagonal loading."""
_LIGHT_LOADING, _HEAVY_LOADING = 1e-7, 0.03
_AGREEMENT, _STEP = 10.0, 40.0
"""Squared differences over their variance: estimates agree within the first, and the second is a step."""
_PRIOR_POWER = 10.0
_ALIKE = 4.0
"""A few slots show leakage only if their mean's power is this multiple of their scatter."""
_ABOVE_NOISE = 3.0
"""Leakage must stand this far above one slot's error, and further with few antennas."""
_NOISE_MARGIN = 10.0
"""Scatter up to this multiple of the predicted variance may be noise, if it is white."""


@dataclass(frozen=True)
class SpurFit:
    """The normal equations of each slot, [slot, rx], for the DC left over (d) and the leakage (c)."""

    b_d: Precise
    b_c: Precise
    j_dd: Real
    j_cc: Real
    j_cd: Precise
    optimism: float = 1.0
    """By how much the variances that they give are too low."""

    def dc_equations(self) -> tuple[Precise, Real]:
        """Return the DC's equations with each slot's leakage eliminated."""
        share = self.j_cd.conj() / self.j_cc
        return self.b_d - share * self.b_c, np.maximum(self.j_dd - (share * self.j_cd).real, 0)

    def dc(self, unresolved: bool) -> tuple[Precise, Real]:
        """Return the DC and its variance, [rx].

        At a small CFO one slot hardly tells the tones apart, so a leakage that is constant over the batch
        is assumed wherever the slots allow it. If `unresolved`, the DC takes both.
        """
        # The two tones are not assumed to be far larger than what is seen of their sum.
        prior = _PRIOR_POWER * (np.abs(self.b_d / self.j_dd) ** 2 + 1 / self.j_dd).max(axis=0)
        free, free_variance = _combined(*self.dc_equations(), prior)
        b, j = self.b_d, self.j_dd
        if not unresolved:
            share = self.j_cd.sum(axis=0) / self.j_cc.sum(axis=0)
            leakage = self.b_c.sum(axis=0) / self.j_cc.sum(axis=0)
            b = b - self.j_cd.conj() * leakage - share.conj() * (self.b_c - self.j_cc * leakage)
            j = np.maximum(j - 2 * (share.conj() * self.j_cd).real + np.abs(share) ** 2 * self.j_cc, 0)
        steady, variance = _combined(b, j, prior)
        allowed = (np.abs(steady - free) ** 2 < _AGREEMENT * free_variance) & (variance < free_variance)
        return np.where(allowed, steady, free), np.where(allowed, variance, free_variance)

    def leakage(self, dc: Precise) -> tuple[Precise, Real]:
        """Return each slot's leakage, [slot, rx], and its squared size over its variance, [rx].

        It is drawn towards the batch's mean as far as its scatter is noise.
        """
        each, noise = (self.b_c - self.j_cd * dc) / self.j_cc, (1 / self.j_cc).mean(axis=0)
        mean = each.mean(axis=0)
        scatter = (np.abs(each - mean) ** 2).mean(axis=0)
        if len(each) < FEWEST_SLOTS:
            roughness, strength = (
                noise,
                np.abs(mean) ** 2 * len(each) * (np.abs(mean) ** 2 > _ALIKE * scatter),
            )
        else:
            roughness = (np.abs(np.diff(each, 2, axis=0)) ** 2).mean(axis=0) / 6
            # Fading cancels a long mean, but leaves neighbouring slots alike.
            alike = np.abs((each[1:] * each[:-1].conj()).sum(axis=0)) / np.sqrt(len(each))
            strength = np.maximum(np.abs(mean) ** 2 * len(each), 3 * alike)
        wiener_gain = np.maximum(scatter - np.minimum(_NOISE_MARGIN * noise, roughness), 0) / (
            scatter + 1e-300
        )
        # A DMRS value may hardly change from slot to slot, and then neither does the channel's error.
        plain = ((scatter + np.abs(mean) ** 2) / noise).mean() > _ABOVE_NOISE * (
            1 + 1 / len(noise)
        ) * self.optimism
        return mean + wiener_gain * (each - mean), plain * strength / np.maximum(noise, roughness)


def inverse_covariance(z: Precise, vectors: Index) -> tuple[Precise, Real]:
    """Return R⁻ᵀ, [rx, symbol, 12, 12], and a subcarrier's mean power, [rx]. `vectors` is [symbol]."""
    rows = z.reshape(*z.shape[:2], z.shape[2] * z.shape[3], 12)
    sums = rows.conj().mT @ rows
    power = np.trace(sums, axis1=2, axis2=3).real.sum(axis=1) / max(12 * vectors.sum(), 1) + 1e-60
    if vectors[vectors > 0].min(initial=vectors.max()) < _FEWEST_VECTORS:
        sums, vectors = (
            np.broadcast_to(sums.sum(axis=1, keepdims=True), sums.shape),
            vectors.sum(keepdims=True),
        )
    scarce = vectors < _FEWEST_VECTORS
    loading = np.multiply.outer(power, np.where(scarce, _HEAVY_LOADING, _LIGHT_LOADING))
    degrees = np.where(scarce, np.maximum(vectors, 1), vectors - 12)
    return np.linalg.inv(sums / degrees[:, None, None] + loading[..., None, None] * np.eye(12)), power


def optimism_of(z: Precise, looks: Index, place: int) -> float:
    """Return the error on a subcarrier of PRBs that R was not learnt from, over the error that R predicts.

    It is large when many ports in a selective channel leave a PRB no spare pilots.
    """
    held_out = np.arange(z.shape[3]) % 3 == 0
    inverse, _ = inverse_covariance(z[:, :, :, ~held_out], int((~held_out).sum()) * looks)
    errors = z[:, :, :, held_out] @ inverse[:, :, None, :, place, None]
    ratios = np.abs(errors[..., 0]) ** 2 / inverse[:, :, place, place, None, None].real
    return max(float(ratios.mean()), 1.0)


def _combined(b: Precise, j: Real, prior: Real) -> tuple[Precise, Real]:
    """Return the amplitude over all slots and its variance, [rx]: as predicted, or as they scatter."""
    total = j.sum(axis=0) + 1 / prior
    amplitude = b.sum(axis=0) / total
    scatter = (np.abs(b - j * amplitude) ** 2).sum(axis=0) / total * len(b) / max(len(b) - 1, 1)
    return amplitude, np.maximum(scatter, 1) / total


def before_step(fit: SpurFit, dc: Precise) -> int:
    """Return how many slots agree with the first on the DC."""
    b, j = fit.dc_equations()
    # Strong leakage hides a step from the first of these, and a small CFO from the second.
    return min(_before_step(fit.b_d / fit.j_dd, dc), _before_step(b / (j + 1e-3 * fit.j_dd), dc))


def _before_step(errors: Precise, dc: Precise) -> int:
    if len(errors) < FEWEST_SLOTS:
        return len(errors)
    changes = (np.abs(np.diff(errors, axis=0)) ** 2).sum(axis=1)
    usual = np.sort(changes)[(len(changes) - 1) * 2 // 3]
    steps = np.flatnonzero(changes > max(_STEP * usual, 1e-4 * float(np.vdot(dc, dc).real)))
    return int(steps[0]) + 1 if len(steps) else len(errors)

"""Finding the slots of a batch whose DMRS was hit, and which would spoil the filters learnt for the rest."""

import numpy as np

from ota.arrays import Complex, Mask, Real
from ota.rx.estimation.joint import BatchEstimate

_LAG = 4
"""Pilots after which the standard's OCCs repeat."""
_RESIDUAL, _ROUGHNESS, _IMBALANCE = 8.0, 8.0, 30.0
"""Multiples of the batch's median."""
_NEGLIGIBLE_RESIDUAL, _NEGLIGIBLE_ROUGHNESS, _NEGLIGIBLE_IMBALANCE = 1e-4, 1e-3, 0.1


def disturbed_slots(pilots: Complex, estimate: BatchEstimate) -> Mask:
    """Return which slots stand out, given pilots[slot, rx, DMRS position, segment, pilot].

    The estimator's residual shows a burst, unless the delay profile has widened to fit it. The pilots'
    roughness, Σ|p|² - |Σ p(k + lag) p*(k)|, shows it even then, and also a slip between two DMRS positions.
    A step in gain, or a transmitter that stops, leaves the positions with unequal powers.
    """
    noise = estimate.noise.mean(axis=1)
    disturbed = _stand_out(noise, _RESIDUAL, _NEGLIGIBLE_RESIDUAL * estimate.powers.sum(axis=1))
    if pilots.shape[4] <= 2 * _LAG:
        return disturbed
    late, early = pilots[..., _LAG:], pilots[..., :-_LAG]
    powers = (np.vecdot(late, late) + np.vecdot(early, early)).real.sum(axis=(1, 3), dtype=float) / 2 + 1e-300
    total = powers.sum(axis=1)
    roughness = total - np.abs(np.vecdot(early, late).sum(axis=2)).sum(axis=(1, 2), dtype=float)
    # A fade raises the roughness only against the power, and a gain only with it.
    rough = _stand_out(roughness, _ROUGHNESS, 0) & _stand_out(
        roughness / total, _ROUGHNESS, _NEGLIGIBLE_ROUGHNESS
    )
    imbalance = np.log(powers.max(axis=1)) - np.log(powers.min(axis=1))
    return disturbed | rough | _stand_out(imbalance, _IMBALANCE, _NEGLIGIBLE_IMBALANCE)


def _stand_out(values: Real, multiple: float, negligible: Real | float) -> Mask:
    return np.asarray(values > np.maximum(multiple * np.sort(values)[(len(values) - 1) // 2], negligible))

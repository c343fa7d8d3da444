"""Power amplifiers without memory, at twice the sample rate so that third-order products do not alias."""

import numpy as np

from ota.arrays import Complex, Real
from ota.channel.interpolation import Resampler, interpolator
from ota.experiment.channel import AmplifierSection
from ota.experiment.precoding import parse_weight

GAAS_2GHZ = (
    *(-0.618347 - 0.785905j, 2.0831 - 1.69506j, -14.7229 + 16.8335j, 61.6423 - 76.9171j),
    *(-145.139 + 184.765j, 190.61 - 239.371j, -130.184 + 158.957j, 36.0047 - 42.5192j),
)
"""R4-165901, at second hand."""
_ACCURATE_BAND = 0.45
"""Cycles a sample up to which the spectral regrowth is right."""


class Amplifiers:
    """One on each antenna. `powers` is the mean input power at which each has its back-off."""

    def __init__(self, section: AmplifierSection, powers: Real, band: float) -> None:
        self._section = section
        self._saturation = (powers * 10 ** (section.backoff_db / 10)).astype(np.float32)[:, None]
        coefficients = np.array([parse_weight(value) for value in section.coefficients] or GAAS_2GHZ)
        self._coefficients = coefficients[::-1] / coefficients[0]
        self._halfway = Resampler(interpolator(max(band, _ACCURATE_BAND)), -0.5, 1.0)
        self._before, self._after = np.abs(self._halfway.needs(0, 0)).tolist()
        self.reach = 2 * max(self._before, self._after) + 1
        """Samples that `apply` takes off each end."""

    def gain(self, powers: Real) -> np.ndarray:
        """Return output over input for samples of these powers, [antenna, sample]."""
        level = powers / self._saturation
        if self._section.model == "rapp":
            smoothness = self._section.smoothness
            # (1 + level^p)^(-1/2p), in a form that does not overflow.
            larger = np.maximum(level, 1)
            return np.asarray(
                (1 + (np.minimum(level, 1) / larger) ** smoothness) ** (-0.5 / smoothness) / np.sqrt(larger)
            )
        return (np.polyval(self._coefficients, np.minimum(level, 1)) / np.sqrt(np.maximum(level, 1))).astype(
            np.complex64
        )

    def apply(self, x: Complex) -> Complex:
        """Return the output for x[antenna, sample].

        The distortion is formed on the samples and halfway between. Their mean is a half-band decimation.
        """
        count, before = x.shape[1] - 2 * self.reach, self._before
        between = self._distortion(self._advanced(x))
        # Two half steps make a whole one, so sample i of this belongs to x[i + 2 before + 1].
        returned = self._advanced(between)[:, self.reach - 2 * before - 1 :][:, :count]
        inner = x[:, self.reach : -self.reach]
        return inner + (self._distortion(inner) + returned) / 2

    def _distortion(self, x: Complex) -> Complex:
        return (x * (self.gain(x.real**2 + x.imag**2) - 1)).astype(np.complex64, copy=False)

    def _advanced(self, x: Complex) -> Complex:
        """Return x at i + before + 1/2, for each i at which the filter has its input."""
        return self._halfway.apply(x, 0, x.shape[1] - self._before - self._after)

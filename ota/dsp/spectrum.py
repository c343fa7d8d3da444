"""Power spectra of short records, finer than a periodogram resolves: over delay, Doppler shift or angle."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ota.arrays import Real

MAX_FITTED_CELLS = 28
"""A spectrum that fills more resolution cells than this is sharp enough as a periodogram."""
ITERATIONS = 40
_OVERSAMPLING = 4
_FITTED_LINES = 128
_MERGED_ATOMS = 3
_SIDELOBE_DB_PER_BETA = 7.3
_SIDELOBE_MARGIN_DB = 13
_NOISE_DEVIATIONS = 5


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Lines that stand above the noise."""

    places: Real
    """In cycles a sample, ascending, within half a cycle of their circular mean."""
    powers: Real
    """With a sum of 1."""
    blur: float
    """The RMS width that the window has given each line; 0 if they were fitted."""
    range_db: float
    """How far below the peak a line would still have been seen."""
    filled: float
    """The share of the cycle that stands above the noise."""

    @property
    def mean(self) -> float:
        return float(self.powers @ self.places)

    @property
    def spread(self) -> float:
        """The RMS width."""
        return float(np.sqrt(max(float(self.powers @ (self.places - self.mean) ** 2) - self.blur**2, 0)))

    def quantile(self, share: float) -> float:
        return float(
            self.places[np.searchsorted(np.cumsum(self.powers), share).clip(max=len(self.places) - 1)]
        )


def periodogram(x: np.ndarray, range_db: float) -> tuple[Real, float]:
    """Return the mean power in each bin of x[look, sample], and the RMS width of the window's own spectrum.

    The Kaiser window's sidelobes lie well over `range_db` down, and the bins add up to the mean power.
    """
    count = x.shape[1]
    window = np.kaiser(count + 2, (range_db + _SIDELOBE_MARGIN_DB) / _SIDELOBE_DB_PER_BETA)[1:-1]
    window /= np.linalg.norm(window)
    size = 1 << (_OVERSAMPLING * count - 1).bit_length()
    power = np.mean(np.abs(scipy.fft.fft(x * window.astype(np.float32), size)) ** 2, axis=0) / size
    return power, float(np.linalg.norm(np.diff(window, prepend=0, append=0)) / (2 * np.pi))


def line_spectrum(x: np.ndarray, noise: float, range_db: float) -> Spectrum | None:
    """Return the spectrum of x[look, sample], or None if all is white noise of at most this power."""
    looks, count = x.shape
    power, blur = periodogram(x, range_db)
    size, peak = len(power), float(power.max())
    threshold = max(peak * 10 ** (-range_db / 10), noise / size * (1 + _NOISE_DEVIATIONS / np.sqrt(looks)))
    if not peak > threshold:
        return None
    centre = round(float(np.angle(power @ np.exp(2j * np.pi * np.arange(size) / size))) / (2 * np.pi) * size)
    bins = np.arange(size) - size // 2 + centre
    bins = bins[power[bins % size] > threshold]
    places, powers, filled = bins / size, power[bins % size], len(bins) / size
    if filled * count <= MAX_FITTED_CELLS:
        finer = max(_FITTED_LINES // len(bins), 1)
        places = (bins[:, None] + (np.arange(finer) - finer // 2) / finer).ravel() / size
        atoms = np.exp(2j * np.pi * np.outer(np.arange(count), places))
        floor = max(noise, power.sum() * 10 ** (-range_db / 10))
        powers, blur = fit_powers(atoms, x, floor, np.repeat(powers, finer) / finer), 0.0
    return Spectrum(places, powers / powers.sum(), blur, float(10 * np.log10(peak / threshold)), filled)


def fit_powers(atoms: np.ndarray, x: np.ndarray, noise: float, start: Real) -> Real:
    """Return the powers p of atoms A[sample, line] under which x[look, sample] is likeliest.

    It is sparse Bayesian learning with MacKay's update: with C = A diag(p) A^H + noise I and the sample
    covariance R, each p is multiplied by (a^H C^-1 R C^-1 a) / (a^H C^-1 a).
    """
    if len(atoms) > atoms.shape[1] // 2:
        basis, strengths, _ = np.linalg.svd(atoms[:, ::2], full_matrices=False)
        basis = basis[:, strengths > 1e-4 * strengths[0]].conj()
        atoms, x = basis.T @ atoms, x @ basis.astype(x.dtype)
    x = x.astype(complex)
    seen, adjoint, floor = x.T @ x.conj() / len(x), atoms.conj(), noise * np.eye(len(atoms))
    powers = start.astype(float)
    for _ in range(ITERATIONS):
        whitened = np.linalg.inv((atoms * powers) @ adjoint.T + floor) @ atoms
        ratio = np.vecdot(whitened.T, (seen @ whitened).T).real / np.vecdot(atoms.T, whitened.T).real
        powers = np.maximum(powers * ratio, 1e-12 * noise)
    # Two atoms share the amplitude of a line between them, so neighbours' cross terms are part of its power.
    inverse = np.linalg.inv((atoms * powers) @ adjoint.T + floor)
    moments = np.diag(powers) + (adjoint * powers).T @ (inverse @ seen @ inverse - inverse) @ (atoms * powers)
    apart = np.subtract.outer(np.arange(len(powers)), np.arange(len(powers)))
    return np.maximum((moments.real * np.exp(-((apart / _MERGED_ATOMS) ** 4))).sum(axis=1), 0)

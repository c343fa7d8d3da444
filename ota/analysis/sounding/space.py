"""Singular values, capacity and the angle of arrival."""

import numpy as np
import scipy.fft
from scipy.constants import speed_of_light

from ota.arrays import Real
from ota.dsp.spectrum import fit_powers

REFERENCE_SNR_DB = 20
MAX_MATRICES = 1000
_ANGLE_STEP_DEG = 0.5
_CLUSTER_DEG = 3
_ANGLE_RANGE_DB = 30
_ALIAS_CORRELATION = 0.99
_COLLINEAR = 1e-3


def matrices_of(h: np.ndarray) -> np.ndarray:
    """Return [sample, rx, port] from h[slot, rx, port, subcarrier], wherever all ports are sent together."""
    slots, subcarriers = np.nonzero(np.isfinite(h).all(axis=(1, 2)))
    # Stepping by the golden ratio covers time and frequency evenly.
    chosen = (np.arange(min(len(slots), MAX_MATRICES)) * 0.6180339887 % 1 * len(slots)).astype(int)
    return h[slots[chosen], :, :, subcarriers[chosen]].astype(complex)


def eigenvalues(matrices: np.ndarray) -> Real:
    """Return the squared singular values, [sample, descending]."""
    return np.asarray(np.linalg.svd(matrices, compute_uv=False) ** 2)


def capacity_bits(gains: Real) -> float:
    """Return the mean of log2 det(I + H^H H), given the eigenvalues of H^H H: equal power on each port."""
    return float(np.log2(1 + gains).sum(axis=1).mean())


def angle_of_arrival(
    looks: np.ndarray, positions_m: Real, frequency_hz: float, noise: float
) -> tuple[float, list[float]]:
    """Return the azimuth of the strongest path in looks[look, rx, subcarrier], and others that look the same.

    The path's delay parts it from most others, and a sparse fit over the azimuths from those that remain.
    """
    window = np.hanning(looks.shape[-1] + 2)[1:-1]
    taps = scipy.fft.ifft(looks * (window / window.mean()), 4 * looks.shape[-1]) * 4
    x = taps[..., np.mean(np.abs(taps) ** 2, axis=(0, 1)).argmax()]
    places = (positions_m - positions_m.mean(axis=0)) * frequency_hz / speed_of_light
    _, extents, axes = np.linalg.svd(places)
    azimuths = np.arange(-180, 180, _ANGLE_STEP_DEG)
    if extents[1] < _COLLINEAR * extents[0]:  # A line cannot tell its front from its back.
        front = axes[1] * np.sign(axes[1] @ [1, _COLLINEAR])
        azimuths = np.degrees(np.arctan2(front[1], front[0])) + np.arange(-90, 90.1, _ANGLE_STEP_DEG)
    atoms = np.exp(2j * np.pi * places @ [np.cos(np.radians(azimuths)), np.sin(np.radians(azimuths))])
    beams = np.mean(np.abs(x @ atoms.conj()) ** 2, axis=0) / len(atoms) ** 2
    floor = max(noise / looks.shape[-1], beams.max() * 10 ** (-_ANGLE_RANGE_DB / 10))
    powers = fit_powers(atoms, x, floor, beams * beams.max() / beams.sum())
    apart = (azimuths[:, None] - azimuths + 180) % 360 - 180
    near = np.abs(apart) <= _CLUSTER_DEG
    peak = np.argmax(near @ powers)
    azimuth = azimuths[peak] - np.average(apart[peak], weights=powers * near[peak])
    alike = np.abs(atoms[:, peak].conj() @ atoms) / len(atoms) > _ALIAS_CORRELATION
    lobes = np.split(np.flatnonzero(alike), np.flatnonzero(np.diff(np.flatnonzero(alike)) > 1) + 1)
    others = [lobe for lobe in lobes if np.abs(apart[peak, lobe]).min() > 4 * _CLUSTER_DEG]
    return float((azimuth + 180) % 360 - 180), [float(azimuths[lobe].mean()) for lobe in others]

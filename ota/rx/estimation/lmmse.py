"""The joint LMMSE (Wiener) filter of a CDM set's ports, in the eigenmodes of their covariances.

With h = B w on each port, w ~ CN(0, I), the pilots are y = A w + n, and ŵ = (AᴴA + N₀ I)⁻¹ Aᴴ y.
"""

import numpy as np
import scipy.linalg

from ota.arrays import Complex, Index, Real
from ota.rx.estimation.delay_profile import DelayProfile

_WEAKEST_MODE = 0.01
"""Modes this far below the noise are left out."""


class WienerFilter:
    """Matrices are stored transposed, to act on rows of pilots or weights."""

    def __init__(self, profile: DelayProfile, subcarriers: Index, covers: Complex, width: int) -> None:
        self.profile = profile
        frequencies = np.arange(width)
        bases, delay_moments = [], []
        left_out = np.zeros(len(covers))
        for port in range(len(covers)):
            own = profile.ports == port
            delays, amplitudes = profile.delays[own], np.sqrt(profile.powers[own])
            paths = np.exp(-2j * np.pi * np.outer(frequencies, delays)) * amplitudes
            gram = paths.conj().T @ paths
            energies, vectors = np.linalg.eigh(gram)
            kept = energies * len(subcarriers) / width > _WEAKEST_MODE * profile.noise
            # Where no path is found, a weaker one may still be there.
            weakest = _WEAKEST_MODE * profile.noise / len(subcarriers)
            left_out[port] = energies[~kept].clip(0).sum() / width if own.any() else weakest
            vectors = vectors[:, kept]
            bases.append(paths @ vectors)
            delay_moments.append(vectors.conj().T @ (gram * delays) @ vectors / width)

        on_pilots = np.hstack(
            [cover[:, None] * basis[subcarriers] for cover, basis in zip(covers, bases, strict=True)]
        )
        rank = on_pilots.shape[1]
        gram = on_pilots.conj().T @ on_pilots
        covariance = np.linalg.inv(gram / profile.noise + np.eye(rank))
        self.analysis: Complex = (on_pilots.conj() @ covariance.T / profile.noise).astype(np.complex64)
        """[pilot, mode]: pilots to the modes' weights."""
        self.to_pilots: Complex = np.ascontiguousarray(on_pilots.T, np.complex64)
        self.explained: Complex = (gram.T + 2 * profile.noise * np.eye(rank)).astype(np.complex64)
        """Q with ŵᴴQŵ = ‖y‖² - ‖y - Aŵ‖²."""
        self.basis: Complex = np.ascontiguousarray(np.hstack(bases).T, np.complex64)
        """[mode, subcarrier]."""
        self.edges: Index = np.cumsum([0, *(basis.shape[1] for basis in bases)])
        """Where each port's modes begin, and where the last one's end."""
        self.wiener_gains: Real = (1 - covariance.diagonal().real).clip(1e-9, 1 - 1e-9)
        """Of each mode, from one DMRS: 1 - its posterior variance."""
        self.degrees_of_freedom = float(self.wiener_gains.sum())
        self.residual_degrees = max(len(subcarriers) - self.degrees_of_freedom, 0.0)
        """E‖y - Aŵ‖² / N₀."""
        self.mode_powers: Real = np.concatenate([(np.abs(basis) ** 2).mean(axis=0) for basis in bases])
        self.mode_ports: Index = np.repeat(np.arange(len(covers)), np.diff(self.edges))
        self.to_ports: Real = (self.mode_ports[:, None] == np.arange(len(covers))).astype(np.float32)
        """[mode, port]: adds up each port's modes."""
        self.delay_moment: Complex = scipy.linalg.block_diag(*delay_moments).T.astype(np.complex64)
        """D with wᴴDw = power * mean delay."""
        self.left_out: Real = left_out
        """Each port's power in the modes that were dropped."""

    def fit_unevenly(self, weighted: Complex, strengths: Real) -> Complex:
        """Return Aŵ for pilots sent with unequal powers, by weighted least squares.

        strengths: those powers over their mean, [slot, position, segment, pilot].
        weighted: each pilot times its strength, [slot, rx, position, segment, pilot].
        """
        basis = self.to_pilots.astype(np.complex128)
        grams = (basis.conj() * strengths[..., None, :]) @ basis.T + self.profile.noise * np.eye(len(basis))
        weights = np.linalg.solve(grams, np.moveaxis(weighted @ basis.conj().T, 1, -1))
        return np.asarray(np.moveaxis(weights, -1, 1) @ basis, np.complex64)

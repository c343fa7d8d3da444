"""The chain's response from DMRS alone (TS 38.101-1 F.10.2, TS 38.104 B.6)."""

import numpy as np
from scipy import sparse

from ota.arrays import Complex, Index, Mask, Real

UE_AVERAGE = 7
"""Subcarriers in the moving average of F.10.2, which follows interpolation."""
BS_AVERAGE = 19
"""DMRS subcarriers in that of B.6, which precedes it."""
CODE_LENGTHS = (1, 2, 3, 4, 6, 8, 12)
USUAL_CODE_LENGTH = 4
"""Serves where no length makes the layers orthogonal."""


class PilotEstimator:
    """Linear maps from the DMRS of one geometry to the response, [chain, layer, subcarrier]."""

    def __init__(self, dmrs: Complex, parts: Index) -> None:
        """`dmrs` is [layer, symbol, subcarrier]; `parts` numbers each layer's continuous stretches."""
        self._shape = parts.shape
        self.symbols = np.flatnonzero(dmrs.any(axis=(0, 2)))
        dmrs = dmrs[:, self.symbols]
        energy = (np.abs(dmrs) ** 2).sum(axis=1)
        self._scale = 1 / np.where(energy > 0, energy, np.inf)
        despread, narrow, wide, layers = [], [], [], []
        for layer, own in enumerate(parts):
            cross = (dmrs * dmrs[layer].conj()).sum(axis=1) * self._scale[layer]
            cross[layer] = 0
            for part in np.unique(own[(own >= 0) & (energy[layer] > 0)]):
                span = np.flatnonzero(own == part)
                pilots = span[energy[layer, span] > 0]
                sliding = _sliding_mean(len(pilots), _code_length(cross[:, pilots]))
                interpolation = _interpolation(sliding @ pilots, span)
                offset = layer * len(own)
                despread.append(sliding @ _selection(offset + pilots, parts.size))
                place = _selection(offset + span, parts.size).T
                narrow.append(place @ _moving_average(len(span), UE_AVERAGE) @ interpolation)
                wide.append(place @ interpolation @ _moving_average(sliding.shape[0], BS_AVERAGE))
                layers += [layer] * sliding.shape[0]
        self._despread = sparse.vstack(despread, "csr", np.float32)
        self._narrow = sparse.hstack(narrow, "csr", np.float32)
        self._wide = sparse.hstack(wide, "csr", np.float32)
        self.layers = np.array(layers)
        """The layer of each despread value."""
        self.positions = self._despread @ np.arange(parts.size, dtype=float)
        """Where each lies: layer * subcarriers + subcarrier."""
        self.noise_gain = ((self._wide @ self._despread).power(2) @ self._scale.ravel()).reshape(parts.shape)
        """The variance of `wide` for unit noise, [layer, subcarrier]."""

    def despread(self, grid: Complex, dmrs: Complex) -> Complex:
        """Return the ratios of received to ideal DMRS with the cover codes undone, [chain, value]."""
        weights = dmrs[:, self.symbols].conj() * self._scale[:, None]
        ratios = sum(grid[:, None, symbol] * weights[:, row] for row, symbol in enumerate(self.symbols))
        return (self._despread @ np.reshape(ratios, (len(grid), -1)).T).T

    def narrow(self, values: Complex) -> Complex:
        return (self._narrow @ values.T).T.reshape(len(values), *self._shape)

    def wide(self, values: Complex | Real) -> Complex:
        return (self._wide @ values.T).T.reshape(len(values), *self._shape)

    def residual(self, grid: Complex, dmrs: Complex, h: Complex) -> Complex:
        """Return what `h` leaves of the DMRS symbols, [chain, DMRS symbol, subcarrier]."""
        return grid[:, self.symbols] - mix(h, dmrs[:, self.symbols])

    def heard(self, grid: Complex, dmrs: Complex, h: Complex) -> Mask:
        """Return whether each layer stands out of the noise of its `wide` estimate, [chain, layer]."""
        pilots = dmrs[:, self.symbols].any(axis=0)
        noise = (np.abs(self.residual(grid, dmrs, h)[:, pilots]) ** 2).mean(axis=1)
        return (np.abs(h) ** 2).sum(axis=2) > 4 * np.outer(noise, self.noise_gain.sum(axis=1))


def mix(matrix: Complex, grid: Complex) -> Complex:
    """Apply [output, input, subcarrier] to [input, symbol, subcarrier]."""
    mixed = np.zeros((len(matrix), *grid.shape[1:]), np.complex64)
    for output, source in np.argwhere(matrix.any(axis=2)):
        mixed[output] += matrix[output, source] * grid[source]
    return mixed


def phase_slope(h: Complex, weights: Real, parts: Index) -> tuple[Real, Real]:
    """Fit radians a subcarrier to each row of `h`, [..., subcarrier], with a free phase in each part.

    Return the slope times its weight, and the weight, so that rows can be pooled.
    """
    k = np.arange(h.shape[-1])
    steps = h[..., 1:] * h[..., :-1].conj() * (parts[1:] == parts[:-1])
    coarse = np.angle((steps * weights[..., 1:]).sum(axis=-1))
    level = h * phasors(-coarse[..., None] * k)
    weights = weights * np.abs(h) ** 2
    moment, spread = np.zeros((2, *h.shape[:-1]))
    for part in np.unique(parts[parts >= 0]):
        own = np.flatnonzero(parts == part)
        w, values = weights[..., own], level[..., own]
        offsets = own - ratio(w @ own, w.sum(axis=-1), 0)[..., None]
        phases = np.angle(values * (w * values).sum(axis=-1, keepdims=True).conj())
        moment += (w * offsets * phases).sum(axis=-1)
        spread += (w * offsets**2).sum(axis=-1)
    return moment + coarse * spread, spread


def phasors(radians: Real) -> Complex:
    wrapped = (radians - 2 * np.pi * np.rint(radians / (2 * np.pi))).astype(np.float32)
    return np.cos(wrapped) + 1j * np.sin(wrapped)


def ratio(part: np.ndarray, whole: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """Divide where `whole` is above zero."""
    known = whole > 0
    return np.where(known, part / np.where(known, whole, 1), otherwise)


def _code_length(cross: Complex) -> int:
    """Return the fewest pilots over which the others' products with this layer, [other, pilot], cancel."""
    sums = np.cumsum(np.pad(cross, ((0, 0), (1, 0))), axis=1, dtype=complex)
    fitting = (n for n in CODE_LENGTHS if n < sums.shape[1] and abs(sums[:, n:] - sums[:, :-n]).max() < 0.01)
    return next(fitting, min(USUAL_CODE_LENGTH, cross.shape[1]))


def _windows(firsts: Index, widths: Index, size: int) -> sparse.csr_array:
    """Return the matrix whose row i is the mean of widths[i] values from firsts[i] on."""
    starts = np.concatenate([[0], np.cumsum(widths)])
    columns = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], widths)
    return sparse.csr_array((np.repeat(1 / widths, widths), columns, starts), (len(firsts), size))


def _selection(indices: Index, size: int) -> sparse.csr_array:
    return _windows(indices, np.ones_like(indices), size)


def _sliding_mean(size: int, width: int) -> sparse.csr_array:
    return _windows(np.arange(size - width + 1), np.full(size - width + 1, width), size)


def _moving_average(size: int, width: int) -> sparse.csr_array:
    """The window stays centred, and so shrinks towards the edges (Figure B.6-1)."""
    index = np.arange(size)
    reach = np.minimum(np.minimum(index, index[::-1]), width // 2)
    return _windows(index - reach, 2 * reach + 1, size)


def _interpolation(known: Real, wanted: Index) -> sparse.csr_array:
    place = np.interp(wanted, known, np.arange(len(known)))
    below, rows = place.astype(int), np.arange(len(wanted))
    above, share = np.minimum(below + 1, len(known) - 1), place - below
    entries = np.concatenate([1 - share, share]), (np.tile(rows, 2), np.concatenate([below, above]))
    return sparse.csr_array(entries, (len(wanted), len(known)))

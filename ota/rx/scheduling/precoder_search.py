"""Each layer's SINR after an MMSE receiver, for all the precoders of a codebook at once.

With G = Hᴴ R⁻¹ H for the antenna channel H and the noise and interference R, layer l of the precoder W has
1 + SINR = 1 / [(I + Wᴴ G W)⁻¹]_ll. A codebook has few different columns, so Wᴴ G W is only gathered.
"""

from functools import lru_cache

import numpy as np

from ota.arrays import Index, Real
from ota.nr import codebooks


def layer_sinrs(gram: np.ndarray, codebook: str, rank: int, tpmis: tuple[int, ...]) -> Real:
    """Return [layer, precoder, sample] for G[sample, antenna, antenna], in the precision of G."""
    columns, places = _columns(codebook, rank, tpmis)
    columns = columns.astype(gram.dtype)
    products = (columns.conj().T @ gram @ columns).reshape(len(gram), -1)
    matrices = np.ascontiguousarray(products.T).take(places, axis=0)
    diagonal = np.arange(rank)
    matrices[diagonal, diagonal] += 1
    # Gauss-Jordan inversion in place, which needs no pivoting for a positive definite matrix.
    for k in range(rank):
        inverse = 1 / np.maximum(matrices[k, k].real, 1)
        row, column = matrices[k] * inverse, matrices[:, k].copy()
        matrices -= column[:, None] * row
        matrices[k], matrices[:, k] = row, -column * inverse
        matrices[k, k] = inverse
    return np.asarray(1 / matrices[diagonal, diagonal].real.clip(1e-12, 1) - 1)


def capacities(sinrs: Real) -> Real:
    """Return each precoder's bits on a resource element, by Shannon's formula."""
    return np.asarray(np.log2(1 + sinrs).sum(axis=0).mean(axis=-1))


@lru_cache(maxsize=256)
def _columns(codebook: str, rank: int, tpmis: tuple[int, ...]) -> tuple[codebooks.Matrix, Index]:
    """Return the different columns, and the place of each pair among their products, [i, j, precoder]."""
    table = codebooks.precoders(codebook, rank)
    listed = np.concatenate([table[tpmi].T for tpmi in tpmis])
    columns, numbers = np.unique(listed.round(12), axis=0, return_inverse=True)
    numbers = numbers.reshape(len(tpmis), rank).T
    return columns.T, numbers[:, None] * len(columns) + numbers

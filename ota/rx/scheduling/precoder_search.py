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
    errors = np.empty(matrices.shape[1:], matrices.real.dtype)
    # Gauss-Jordan elimination, kept to what the inverse's diagonal needs. I + Wᴴ G W needs no pivoting.
    for k in range(rank):
        errors[k] = 1 / (1 + np.maximum(matrices[k, k].real, 0))
        column, row = matrices[:, k], matrices[k, k + 1 :] * errors[k]
        errors[:k] += (column[:k].real ** 2 + column[:k].imag ** 2) * errors[k]
        matrices[:, k + 1 :] -= column[:, None] * row
        matrices[k, k + 1 :] = row
    return np.asarray(np.maximum(1 / errors - 1, 0))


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

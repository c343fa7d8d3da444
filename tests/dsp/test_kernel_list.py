import gc
from typing import NamedTuple

import numpy as np
import pytest
from numba import njit

from ota.dsp.kernel_list import item_at, kernel_list


class Item(NamedTuple):
    values: np.ndarray
    scale: int
    mask: np.ndarray


@njit
def totals(items):
    total = 0j
    for n in range(len(items.rows)):
        values, scale, mask = item_at(items, n)
        total += scale * values[-1, -1] * len(mask) * mask[0]
    return total


def item(n):
    return Item(np.arange(3 * n, dtype=np.complex64).reshape(n, 3), -n, np.ones(n, bool))


def test_a_kernel_reads_items_that_only_the_list_holds():
    items = kernel_list([item(n) for n in range(1, 5)])
    gc.collect()
    litter = [np.zeros(3 * n, np.complex64) for n in range(1, 5)]
    assert totals(items) == sum(-n * (3 * n - 1) * n for n in range(1, 5)) and litter
    assert totals(kernel_list([], like=item(1))) == 0


@pytest.mark.parametrize("values", [np.zeros((2, 3)), np.zeros((3, 2), np.complex64).T])
def test_an_item_that_the_kernel_would_misread_is_refused(values):
    with pytest.raises(TypeError):
        kernel_list([item(1), item(2)._replace(values=values)])

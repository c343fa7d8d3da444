"""The two LDPC base graphs, lifted, and their encoder (TS 38.212 5.3.2)."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Bits

CORE_ROWS = 4
"""Each later row brings one parity column that no other row has."""

LIFTING_SETS = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}
"""The set index of each lifting size (Table 5.3.2-1)."""


@dataclass(frozen=True, eq=False)
class LdpcCode:
    """A lifted base graph. Check k of a row takes bit (k + shift) mod `lifting` of each of its columns."""

    base_graph: int
    lifting: int
    row_starts: NDArray[np.int64]
    """Row r has the edges from row_starts[r] up to row_starts[r + 1], by ascending column."""
    edge_columns: NDArray[np.int64]
    edge_shifts: NDArray[np.int64]

    @property
    def rows(self) -> int:
        return len(self.row_starts) - 1

    @property
    def systematic_columns(self) -> int:
        return 22 if self.base_graph == 1 else 10

    @property
    def length(self) -> int:
        """Bits in a codeword, with the first two columns, which are never sent."""
        return (self.systematic_columns + self.rows) * self.lifting

    def encode(self, bits: Bits) -> Bits:
        """Return the codewords [block, length] of [block, bit], which is filled up with zeros."""
        blocks, size, first_parity = len(bits), self.lifting, self.systematic_columns
        flat = np.zeros((blocks, self.length), np.uint8)
        flat[:, : bits.shape[1]] = bits
        # Holding each column twice over makes a cyclic shift a slice.
        word = np.tile(flat.reshape(blocks, -1, size).transpose(1, 2, 0), (1, 2, 1))
        edges = list(zip(self.edge_columns.tolist(), self.edge_shifts.tolist(), strict=True))

        def checks(first_row: int, last_row: int) -> Bits:
            total = np.zeros((size, blocks), np.uint8)
            for column, shift in edges[self.row_starts[first_row] : self.row_starts[last_row + 1]]:
                total ^= word[column, shift : shift + size]
            return total

        # In the sum of the core rows, all parity cancels but one shift of the first parity column.
        shifts = [shift for column, shift in edges[: self.row_starts[CORE_ROWS]] if column == first_parity]
        lone_shift = next(shift for shift in shifts if shifts.count(shift) % 2)
        word[first_parity] = np.tile(np.roll(checks(0, CORE_ROWS - 1), lone_shift, axis=0), (2, 1))
        for row in (*range(CORE_ROWS - 1), *range(CORE_ROWS, self.rows)):
            column = first_parity + row + (row < CORE_ROWS)
            word[column, :size] = word[column, size:] = checks(row, row)
        return word[:, :size].transpose(2, 0, 1).reshape(blocks, -1)


@cache
def ldpc_code(base_graph: int, lifting: int) -> LdpcCode:
    """Return base graph 1 or 2 at one of the lifting sizes."""
    lines = files(__package__).joinpath("base_graphs.txt").read_text(encoding="ascii").splitlines()
    rows = [line.split()[2:] for line in lines if line.startswith(f"{base_graph} ")]
    edges = np.array([edge.replace(":", ",").split(",") for row in rows for edge in row], np.int64)
    row_starts = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    shifts = edges[:, 1 + LIFTING_SETS[lifting]] % lifting
    return LdpcCode(base_graph, lifting, row_starts, edges[:, 0].copy(), shifts)

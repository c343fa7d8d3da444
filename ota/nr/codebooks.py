"""The uplink precoders for 2, 4 and 8 antenna ports (TS 38.211 6.3.1.5).

A precoder is W[antenna port, layer], row p for PUSCH port 1000 + p. A codebook is named "2" or "4" after its
ports, "4-dft-s" for the table of transform precoding, or as RRC names it for 8 ports.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import combinations, product
from types import MappingProxyType
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.complex128]
Coherence = Literal["full", "partial", "none"]
COHERENCES: tuple[Coherence, ...] = ("none", "partial", "full")
COHERENCE_NAMES: dict[Coherence, str] = {
    "full": "fully coherent",
    "partial": "partially coherent",
    "none": "non-coherent",
}
EIGHT_PORT_CODEBOOKS = ("codebook1_ng1n4n1", "codebook1_ng1n2n2", "codebook2", "codebook3", "codebook4")

# A word is a layer's weights, with k for -j. The tables' scaling gives the busiest port 1/P of the power.
_WEIGHTS = {"0": 0, "1": 1, "-": -1, "j": 1j, "k": -1j}
_SELECTIONS = "1000, 0100, 0010, 0001, 1010, 10-0, 10j0, 10k0, 0101, 010-, 010j, 010k, "
_LISTED = {
    ("2", 1): "10, 01, 11, 1-, 1j, 1k",
    ("2", 2): "10 01, 11 1-, 1j 1k",
    ("4-dft-s", 1): _SELECTIONS
    + "111-, 11jj, 11-1, 11kk, 1j1j, 1jj1, 1j-k, 1jk-, 1-11, 1-jk, 1---, 1-kj, 1k1k, 1kj-, 1k-j, 1kk1",
    ("4", 1): _SELECTIONS
    + "1111, 11jj, 11--, 11kk, 1j1j, 1jj-, 1j-k, 1jk1, 1-1-, 1-jk, 1--1, 1-kj, 1k1k, 1kj1, 1k-j, 1kk-",
    ("4", 2): "1000 0100, 1000 0010, 1000 0001, 0100 0010, 0100 0001, 0010 0001, 1010 010k, 1010 010j, "
    "10k0 0101, 10k0 010-, 10-0 010k, 10-0 010j, 10j0 0101, 10j0 010-, 1111 11--, 11jj 11kk, "
    "1j1j 1j-k, 1jj- 1jk1, 1-1- 1--1, 1-jk 1-kj, 1k1k 1k-j, 1kj1 1kk-",
    ("4", 3): "1000 0100 0010, 1010 0100 0001, 10-0 0100 0001, 1111 1-1- 11--, 11jj 1-jk 11kk, "
    "1-1- 1111 1--1, 1-jk 11jj 1-kj",
    ("4", 4): "1000 0100 0010 0001, 1010 10-0 0101 010-, 10j0 10k0 010j 010k, 1111 1-1- 11-- 1--1, "
    "11jj 1-jk 11kk 1-kj",
}

# The last entries of their tables, for fullpowerMode1, which join groups that are not coherent.
_FULL_POWER = {
    ("codebook2", 1): "11111111",
    ("codebook3", 1): "11111111",
    ("codebook3", 2): "11001100 00110011",
    ("codebook3", 3): "11001100 00100010 00010001",
    ("codebook4", 1): "11111111",
    ("codebook4", 2): "11001100 00110011",
    ("codebook4", 3): "11001100 00100010 00010001",
    ("codebook4", 4): "10001000 01000100 00100010 00010001",
}

# Table 6.3.1.5-8.
_GROUPS = {
    "codebook2": ((0, 1, 4, 5), (2, 3, 6, 7)),
    "codebook3": ((0, 4), (1, 5), (2, 6), (3, 7)),
    "codebook4": tuple((port,) for port in range(8)),
}

# For ranks 1 to 8, the layers on each antenna group, in TPMI order (Tables 6.3.1.5-29 to -46).
_SPLITS = {
    "codebook2": ("10 01", "20 02 11", "30 03 12 21", "40 04 22", "23", "33", "34", "44"),
    "codebook3": (
        "1000 0100 0010 0001",
        "2000 0200 0020 0002 1100 1010 1001 0110 0101 0011",
        "2100 2010 2001 0210 0201 0021 1110 1101 1011 0111",
        "1111 2200 2020 2002 0220 0202 0022",
        "2021 0221 1121",
        "2220 2022 2121",
        "2122",
        "2222",
    ),
}

# Codebook 1 is the downlink's Type I codebook without oversampling. For each layer: which of the
# chosen beams, and the weight between the polarizations, where p is the co-phase and n its negative.
_TYPE_I_LAYERS = (
    "0p",
    "0p 1n",
    "0p 1p 0n",
    "0p 1p 0n 1n",
    "0p 0n 11 1- 21",
    "0p 0n 1p 1n 21 2-",
    "0p 0n 1p 21 2- 31 3-",
    "0p 0n 1p 1n 21 2- 31 3-",
)


def antenna_ports(codebook: str) -> int:
    return 8 if codebook in EIGHT_PORT_CODEBOOKS else int(codebook[0])


@cache
def precoders(codebook: str, rank: int) -> Mapping[int, Matrix]:
    """Return a codebook's precoders of one rank by TPMI; none for a rank that it does not have."""
    table: dict[int, Matrix] = {}
    if (codebook, rank) in _LISTED:
        table = dict(enumerate(map(_from_words, _LISTED[codebook, rank].split(","))))
    elif codebook in EIGHT_PORT_CODEBOOKS and 1 <= rank <= 8:
        if codebook == "codebook4":
            table = _port_selections(rank)
        else:
            build = _type_i if codebook.startswith("codebook1") else _grouped
            table = dict(enumerate(build(codebook, rank)))
        if (tpmi := full_power_tpmi(codebook, rank)) is not None:
            table[tpmi] = _from_words(_FULL_POWER[codebook, rank])
    for matrix in table.values():
        matrix.flags.writeable = False
    return MappingProxyType(table)


@cache
def full_power_tpmi(codebook: str, rank: int) -> int | None:
    """Return the TPMI that an 8-port codebook has only for fullpowerMode1, if it has one at this rank."""
    if (codebook, rank) not in _FULL_POWER:
        return None
    return 254 + rank if codebook == "codebook4" else sum(1 for _ in _grouped(codebook, rank))


def coherent_groups(codebook: str, coherence: Coherence = "full") -> tuple[tuple[int, ...], ...]:
    """Return the antenna ports that keep their relative phase. `coherence` counts with 2 and 4 ports."""
    ports = antenna_ports(codebook)
    if codebook in _GROUPS:
        return _GROUPS[codebook]
    if ports == 8 or coherence == "full":
        return (tuple(range(ports)),)
    return ((0, 2), (1, 3)) if (ports, coherence) == (4, "partial") else tuple((p,) for p in range(ports))


def needed_coherence(matrix: Matrix) -> Coherence:
    """Return the least capability with which a UE can send a precoder for 2 or 4 ports."""
    widest = np.count_nonzero(matrix, axis=0).max()
    return "none" if widest == 1 else "full" if widest == len(matrix) else "partial"


def ptrs_port_of_antenna(antennas: int, antenna: int) -> int:
    """Return the PTRS port that a PUSCH antenna port shares when there are two (TS 38.214 6.2.3.1)."""
    return antenna // 2 % 2 if antennas > 4 else antenna % 2


def precoding_codepoints(codebook: str, max_rank: int, coherence: Coherence) -> list[tuple[int, int]]:
    """Return (rank, TPMI) for each value of the precoding field (TS 38.212 Tables 7.3.1.1.2-2 to -5L).

    The tables for fullpowerMode1 are not covered.
    """
    ports = antenna_ports(codebook)
    ranks = range(1, (max_rank if ports == 8 or max_rank == 1 else ports) + 1)
    entries = [(rank, tpmi) for rank in ranks for tpmi in precoders(codebook, rank)]
    if ports == 8:
        return [(rank, tpmi) for rank, tpmi in entries if tpmi != full_power_tpmi(codebook, rank)]
    return [
        (rank, tpmi)
        for level in COHERENCES[: COHERENCES.index(coherence) + 1]
        for rank, tpmi in entries
        if needed_coherence(precoders(codebook, rank)[tpmi]) == level
    ]


def _from_words(words: str) -> Matrix:
    matrix = np.array([[_WEIGHTS[letter] for letter in word] for word in words.split()], complex).T
    return matrix / np.sqrt(len(matrix) * np.count_nonzero(matrix, axis=1).max())


def _type_i(codebook: str, rank: int) -> Iterator[Matrix]:
    """Tables 6.3.1.5-9 to -24."""
    rows, columns = (4, 1) if codebook.endswith("n4n1") else (2, 2)
    steps = [(0, 0), (1, 0), (2, 0), (3, 0)] if columns == 1 else [(0, 0), (1, 0), (0, 1), (1, 1)]
    if rank <= 4:
        beam_sets = [[steps[0], step] for step in (steps[:1] if rank == 1 else steps[rank > 2 :])]
    else:
        beam_sets = [[steps[0], steps[1], steps[3]] if rank <= 6 and columns == 2 else steps]
    first_beams = product(range(2 if rank >= 7 else rows), range(columns))
    for (row, column), beam_set, phase in product(first_beams, beam_sets, range(4 if rank == 1 else 2)):
        beams = [np.kron(_beam(rows, row + down), _beam(columns, column + up)) for down, up in beam_set]
        weights = {**_WEIGHTS, "p": 1j**phase, "n": -(1j**phase)}
        layers = [np.kron([1, weights[w[1]]], beams[int(w[0])]) for w in _TYPE_I_LAYERS[rank - 1].split()]
        yield np.array(layers, complex).T / np.sqrt(8 * rank)


def _beam(size: int, index: int) -> Matrix:
    return np.array([1j ** (4 * index * element // size % 4) for element in range(size)])


def _grouped(codebook: str, rank: int) -> Iterator[Matrix]:
    """Tables 6.3.1.5-25 to -46: each antenna group takes a fully coherent precoder of its own size."""
    groups = _GROUPS[codebook]
    for split in _SPLITS[codebook][rank - 1].split():
        used = [(group, int(layers)) for group, layers in zip(groups, split, strict=True) if layers != "0"]
        choices = [
            [w for w in precoders(str(len(group)), layers).values() if needed_coherence(w) == "full"]
            for group, layers in used
        ]
        for blocks in product(*choices):
            matrix, first = np.zeros((8, rank), complex), 0
            for (group, layers), block in zip(used, blocks, strict=True):
                matrix[list(group), first : first + layers] = block / np.sqrt(len(groups))
                first += layers
            yield matrix


def _port_selections(rank: int) -> dict[int, Matrix]:
    """Table 6.3.1.5-47: one TPMI range for all ranks, ordered by rank and then by the ports' bit mask."""
    subsets = [ports for size in range(1, rank + 1) for ports in combinations(range(8), size)]
    subsets.sort(key=lambda ports: (len(ports), sum(1 << port for port in ports)))
    identity = np.eye(8, dtype=complex) / np.sqrt(8)
    return {tpmi: identity[:, list(ports)] for tpmi, ports in enumerate(subsets) if len(ports) == rank}

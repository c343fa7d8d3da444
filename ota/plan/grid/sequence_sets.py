"""Sets of sequences that replace the standard's DMRS: proposed, or a user's own."""

import re
from functools import lru_cache

import numpy as np

from ota.errors import InputError
from ota.experiment.problems import fold, nearest, raise_problems
from ota.experiment.text import Row, parse_csv
from ota.nr import low_papr
from ota.plan.grant import UePlan

_NAMES = ("standard", "gold-pi2bpsk", *low_papr.PROPOSED_LENGTHS)
_MAX_LENGTH = 3300
_FAMILIES = {
    "qpsk": "odd numbers from -3 to 3",
    "pi2bpsk": "zeros and ones",
    "complex": "numbers like 1-0.5j",
}


def sequence_set(ue: UePlan) -> low_papr.Spectrum | None:
    """Return the set that `dmrs.sequence` names, [group, element]; None for sequences drawn by formula."""
    name, length = ue.dmrs.sequence, 6 * len(ue.experiment.prbs_of(ue.index))
    if name in ue.experiment.files:
        sets = read_sets(name, ue.experiment.files[name], any_length=not ue.transform_precoding)
    elif name in low_papr.PROPOSED_LENGTHS:
        sets = {(name, size): low_papr.proposed(name, size) for size in low_papr.PROPOSED_LENGTHS[name]}
    elif name in _NAMES:
        return None
    else:
        raise InputError(
            f"{ue.dmrs_key('sequence')}: there is no sequence {name!r}.\nUse {', '.join(_NAMES)}, "
            "or a file ending in .csv."
        )
    if ue.dmrs.hopping == "sequence":
        raise InputError(
            f"{ue.dmrs_key('hopping')}: {name} has one sequence in each group, "
            "so there is none to hop to.\n"
            'Use "group" or "neither".'
        )
    if not ue.transform_precoding:
        # The shortest set that reaches the UE's last pilot, or else the longest, which then repeats.
        sizes_found = sorted(size for _, size in sets)
        length = next((size for size in sizes_found if size >= pilots_reached(ue)), sizes_found[-1])
    families = [family for family, size in sets if size == length]
    if not families:
        sizes = ", ".join(map(str, sorted({size for _, size in sets})))
        raise InputError(
            f"{ue.dmrs_key('sequence')}: {name} has lengths {sizes}, "
            f"but the {length // 6} PRBs of {ue.name} need {length}.\nAllocate one PRB "
            "for every 6 elements."
        )
    suited = "pi2bpsk" if ue.is_pi2bpsk else "qpsk"
    return sets[suited if suited in families else families[0], length]


def set_length(ue: UePlan) -> int | None:
    chosen = sequence_set(ue)
    return None if chosen is None else chosen.shape[1]


def pilots_reached(ue: UePlan) -> int:
    """Return how many elements of r(m) lie between the reference point and the UE's upper edge."""
    edge = ue.dmrs_subcarriers[0] + 12 * (1 + max(hop.prbs[-1] for hops in ue.hops for hop in hops))
    return int(ue.pattern.sequence_indices(np.array([edge]))[sorted(ue.cdm_groups)].max())


@lru_cache(maxsize=4)
def read_sets(name: str, text: str, any_length: bool = False) -> dict[tuple[str, int], low_papr.Spectrum]:
    """Return the sets in a CSV table by family and length, each [group, element]."""
    groups: dict[tuple[str, int], dict[int, low_papr.Spectrum]] = {}
    problems = []
    rows = parse_csv(text, name, ["family", "sequence"])
    for column in ("length", "index"):
        if column not in rows[0].cells and (near := nearest(column, rows[0].cells, cutoff=0.75)):
            problems.append(f"column {near!r} is unknown. Did you mean {column}?")
    for row in rows:
        try:
            family, values = _sequence(row)
            if len(values) % 6 and not any_length:
                raise ValueError(f"the sequence has {len(values)} elements. It needs 6 for each PRB")
            found = groups.setdefault((family, len(values)), {})
            index = _whole_number(row, "index", len(found))
            if index in found or index >= low_papr.GROUPS:
                raise ValueError(f"index {index} is taken or above 29. A set has one sequence for each group")
            found[index] = values
        except ValueError as error:
            problems.append(f"line {row.line}: {error}.")
    raise_problems(name, problems)
    for (family, length), found in groups.items():
        if max(found) >= len(found):
            problems.append(f"the {family} set of length {length} skips an index. Number its rows from 0.")
    raise_problems(name, problems)
    return {key: np.array([found[index] for index in sorted(found)]) for key, found in groups.items()}


def _sequence(row: Row) -> tuple[str, low_papr.Spectrum]:
    family = re.sub("[^a-z0-9]", "", fold(row.cells["family"]))
    if family not in _FAMILIES:
        raise ValueError(f"the family {row.cells['family']!r} is unknown. Use {', '.join(_FAMILIES)}")
    words = re.findall(r"[^\s,;\[\]]+", row.cells["sequence"].lower().replace("\N{MINUS SIGN}", "-"))
    try:
        values = np.array([complex(re.sub("i$", "j", word)) for word in words])
    except ValueError:
        values = np.array([np.nan])
    alphabet = {"qpsk": (-3, -1, 1, 3), "pi2bpsk": (0, 1)}.get(family)
    if not (np.isin(values, alphabet).all() if alphabet else np.isfinite(values).all() and values.any()):
        raise ValueError(f"a {family} sequence is {_FAMILIES[family]}, with spaces between them")
    if len(values) != _whole_number(row, "length", len(values)):
        raise ValueError(
            f"the sequence has {len(values)} elements, but its length says {row.cells['length']}"
        )
    if not 0 < len(values) <= _MAX_LENGTH:
        raise ValueError(f"the sequence has {len(values)} elements. It needs 1 to {_MAX_LENGTH}")
    if alphabet:
        build = low_papr.from_phases if family == "qpsk" else low_papr.from_bits
        return family, build(values.real.astype(int))
    values /= np.abs(values).max()
    return family, values / np.sqrt(np.mean(np.abs(values) ** 2))


def _whole_number(row: Row, column: str, default: int) -> int:
    cell = row.cells.get(column) or str(default)
    try:
        number = float(cell)
    except ValueError:
        number = -1.0
    if number < 0 or not number.is_integer():
        raise ValueError(f"{column} {cell!r} is not a whole number")
    return int(number)

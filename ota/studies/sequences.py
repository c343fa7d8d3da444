"""PAPR, cubic metric and cross-correlation of a family of 30 DMRS sequences."""

import math

import numpy as np

from ota.errors import InputError
from ota.nr import low_papr, papr, published
from ota.studies.metrics import Outcome
from ota.studies.schema import Family

_SHORTEST_ZADOFF_CHU = 36


def check_length(family: Family, length: int) -> None:
    if family in low_papr.PROPOSED_LENGTHS and length not in low_papr.PROPOSED_LENGTHS[family]:
        lengths = ", ".join(map(str, low_papr.PROPOSED_LENGTHS[family]))
        raise InputError(f"sequences.lengths: {family} has no set of length {length}. Use {lengths}.")
    if family.startswith("best-zc") and length < _SHORTEST_ZADOFF_CHU:
        raise InputError(
            f"sequences.lengths: length {length} has too few Zadoff-Chu roots to choose from. "
            f"Use {_SHORTEST_ZADOFF_CHU} or more."
        )


def measure_sequences(family: Family, length: int) -> Outcome:
    measured = _measured(family, length)
    columns = {
        "papr_db": measured.papr_db,
        "published_papr_db": measured.published_papr_db,
        "cubic_metric_db": measured.cubic_metric_db,
        "published_cubic_metric_db": measured.published_cubic_metric_db,
    }
    values = {
        "papr_db": measured.papr_db.mean(),
        "worst_papr_db": measured.papr_db.max(),
        "cubic_metric_db": measured.cubic_metric_db.mean(),
        "mean_correlation": measured.correlations.mean(),
        "worst_correlation": measured.correlations.max(),
    }
    return Outcome(
        {name: float(value) for name, value in values.items()},
        sequences=[
            {"index": index}
            | {name: None if column is None else float(column[index]) for name, column in columns.items()}
            for index in range(low_papr.GROUPS)
        ],
        warnings=[f"{family}, length {length}: {misprint}" for misprint in measured.misprints],
    )


def _measured(family: Family, length: int) -> published.SequenceSet:
    if family in low_papr.PROPOSED_LENGTHS:
        return next(found for found in published.sequence_report(family) if found.length == length)
    shaped, groups = family.endswith(("-shaped", "pi2bpsk", "type2")), range(low_papr.GROUPS)
    if family.startswith("best-zc"):
        spectra = _best_zadoff_chu(length, shaped)
    elif family.startswith("type1"):
        spectra = np.array([low_papr.type1(length, u) for u in groups])
    elif family == "type2":
        spectra = np.array([low_papr.type2(length, u, c_init=u) for u in groups])
    else:
        spectra = np.array([low_papr.gold_pi2bpsk(length, c_init=u) for u in groups])
    return published.measure_set(family, spectra, shaped)


def _best_zadoff_chu(length: int, shaped: bool) -> low_papr.Spectrum:
    """Return the 30 roots with the lowest PAPR, extended cyclically as in TS 38.211 5.2.2.1."""
    prime = next(n for n in range(length - 1, 1, -1) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    m = np.arange(length) % prime
    spectra = np.exp(-1j * np.pi * np.outer(np.arange(1, prime), m * (m + 1)) / prime)
    return spectra[np.argsort(papr.sequence_metrics(spectra, shaped)[0], kind="stable")[: low_papr.GROUPS]]

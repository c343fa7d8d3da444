"""The PAPR and cubic metric of sets of sequences, measured and beside what the proposals print."""

from dataclasses import dataclass, replace
from importlib.resources import files

import numpy as np

from ota.nr import low_papr, papr

SET_NAMES = (*low_papr.PROPOSED_LENGTHS, "type1", "type2", "lte")

_LAST_PRINTED_DIGIT = 1e-4
_PRINTED_MEANS_DB = {("pi2bpsk", 12): 1.1033, ("pi2bpsk", 18): 1.1840}


@dataclass(frozen=True)
class SequenceSet:
    """Measurements of one family at one length; each array has a value for each sequence."""

    family: str
    length: int
    shaped: bool
    papr_db: papr.Values
    cubic_metric_db: papr.Values
    correlations: papr.Values
    """[pair, cyclic shift]."""
    spectra: low_papr.Spectrum
    published_papr_db: papr.Values | None = None
    published_cubic_metric_db: papr.Values | None = None
    misprints: tuple[str, ...] = ()


def measure_set(family: str, spectra: low_papr.Spectrum, shaped: bool = False) -> SequenceSet:
    """Measure sequences, [group, element]. Those for pi/2-BPSK are shaped first, as their data would be."""
    shaped = shaped or family in ("pi2bpsk", "type2")
    metrics = papr.sequence_metrics(spectra, shaped)
    return SequenceSet(family, spectra.shape[1], shaped, *metrics, papr.cross_correlations(spectra), spectra)


def _spectra(name: str) -> list[low_papr.Spectrum]:
    """Return one of `SET_NAMES` at each length: a proposed family, or a standard's of the same lengths."""
    groups = range(low_papr.GROUPS)
    if name == "type1":
        return [np.array([low_papr.type1(n, u) for u in groups]) for n in range(6, 31, 6)]
    if name == "type2":
        return [np.array([low_papr.type2(n, u, 0) for u in groups]) for n in range(6, 25, 6)]
    if name == "lte":
        return [low_papr.lte(n) for n in low_papr.PROPOSED_LENGTHS["qpsk"]]
    return [low_papr.proposed(name, n) for n in low_papr.PROPOSED_LENGTHS[name]]


def sequence_report(name: str) -> list[SequenceSet]:
    """Measure one of `SET_NAMES`."""
    return [_compared(measure_set(name, spectra)) for spectra in _spectra(name)]


def _compared(measured: SequenceSet) -> SequenceSet:
    printed = {quantity: _printed(measured, quantity) for quantity in ("papr_db", "cubic_metric_db")}
    misprints = []
    for quantity, values in printed.items():
        errors = np.zeros(1) if values is None else values - getattr(measured, quantity)
        if wrong := int((np.abs(errors) > 0.51 * _LAST_PRINTED_DIGIT).sum()):
            misprints.append(
                f"{wrong} of the printed {quantity} values differ from their sequences' by "
                f"{errors.min():+.4f} to {errors.max():+.4f} dB."
            )
    mean, printed_mean = measured.papr_db.mean(), _PRINTED_MEANS_DB.get((measured.family, measured.length))
    if printed_mean is not None and abs(printed_mean - mean) > _LAST_PRINTED_DIGIT:
        misprints.append(
            f"The printed mean PAPR is {printed_mean:.4f} dB, but the sequences give {mean:.4f}."
        )
    elif printed_mean is not None and misprints:
        misprints[-1] += f" The printed mean, {printed_mean:.4f} dB, is right."
    return replace(
        measured,
        published_papr_db=printed["papr_db"],
        published_cubic_metric_db=printed["cubic_metric_db"],
        misprints=tuple(misprints),
    )


def _printed(measured: SequenceSet, quantity: str) -> papr.Values | None:
    for line in files("ota.nr").joinpath("data/published_papr.txt").read_text("ascii").splitlines():
        if line.startswith(f"{measured.family} {measured.length} {quantity} "):
            return np.array(line.split()[3:], float)
    return None

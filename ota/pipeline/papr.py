"""Reports of PAPR, its CCDF and the cubic metric: of an experiment, a recording or a set of sequences."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ota.errors import InputError
from ota.experiment.text import read_text
from ota.nr import published
from ota.nr.papr import Envelope, cross_correlations
from ota.plan.frame import Plan
from ota.plan.grid.sequence_sets import read_sets
from ota.recordings.recording import Recording
from ota.tx.peaks import OVERSAMPLING, AntennaPeaks, measure_peaks

Report = dict[str, Any]

FORMAT_VERSION = 1
CORRELATION_PERCENTILES = (50, 95, 99)
_LEVEL_STEP_DB = 0.1
_CHUNK_SAMPLES = 1 << 20


def experiment_report(plan: Plan) -> Report:
    method = f"{plan.experiment.slots:,} slots, {OVERSAMPLING}x oversampled, less prefixes and idle time"
    report = _waveform_report(measure_peaks(plan, plan.experiment.slots), method)
    return report | {"notes": list(plan.notes), "non_standard": list(plan.non_standard)}


def recording_report(recording: Recording) -> Report:
    stored = recording.samples
    antennas = [AntennaPeaks() for _ in range(stored.channels)]
    step = _CHUNK_SAMPLES // stored.channels
    for first in range(0, stored.length, step):
        chunk = stored.read(first, min(step, stored.length - first))
        if not np.isfinite(chunk).all():
            raise InputError(
                f"{recording.name}: holds NaN or infinite samples.\nCheck --format, or remove them."
            )
        for antenna, samples in zip(antennas, chunk, strict=True):
            antenna.envelope.add(samples)
    method = f"{stored.length:,} samples as stored, so peaks between samples are missed"
    return _waveform_report(antennas, method) | {"notes": recording.notes, "non_standard": []}


def _waveform_report(antennas: list[AntennaPeaks], method: str) -> Report:
    active = {index: peaks for index, peaks in enumerate(antennas) if peaks.envelope.samples}
    if not active:
        raise InputError("The waveform is all zeros, so it has no peaks.\nUse more slots, or another file.")
    highest = max(max([p.envelope.papr_db, *p.data_papr_db, *p.dmrs_papr_db]) for p in active.values())
    levels = np.round(np.arange(0, highest + _LEVEL_STEP_DB, _LEVEL_STEP_DB), 1)
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "levels_db": levels.tolist(),
        "antennas": [
            {"antenna": index}
            | _envelope_figures(peaks.envelope, levels)
            | _symbol_figures("data", peaks.data_papr_db, levels)
            | _symbol_figures("dmrs", peaks.dmrs_papr_db, levels)
            for index, peaks in active.items()
        ],
    }


def _envelope_figures(envelope: Envelope, levels: np.ndarray) -> Report:
    return {
        "papr_db": envelope.papr_db,
        "cubic_metric_db": envelope.cubic_metric_db,
        "level_1e-2_db": envelope.level_db(1e-2),
        "level_1e-4_db": envelope.level_db(1e-4),
        "ccdf": envelope.ccdf(levels).tolist(),
    }


def _symbol_figures(kind: str, ratios_db: list[float], levels: np.ndarray) -> Report:
    if not ratios_db:
        return {}
    above = len(ratios_db) - np.searchsorted(np.sort(ratios_db), levels, side="right")
    return {
        f"{kind}_symbol_median_db": float(np.median(ratios_db)),
        f"{kind}_symbol_ccdf": (above / len(ratios_db)).tolist(),
    }


def ccdf_rows(report: Report) -> list[Report]:
    """Return the curves of a waveform's report as a row for each antenna and level."""
    return [
        {"antenna": antenna["antenna"], "level_db": level}
        | {key: antenna[key][index] for key in antenna if key.endswith("ccdf")}
        for antenna in report["antennas"]
        for index, level in enumerate(report["levels_db"])
    ]


def sequences_report(name: str, against: str | None = None) -> Report:
    """Measure a set at each of its lengths, and its correlation with another set of the same lengths."""
    own, others = _sets(name, "--sequences"), [] if against is None else _sets(against, "--against")
    pairs = [(ours, theirs) for ours, theirs in product(own, others) if ours.length == theirs.length]
    report: Report = {"format_version": FORMAT_VERSION, "sets": [_set_figures(each) for each in own]}
    if others and not pairs:
        lengths = ", ".join(str(each.length) for each in own)
        raise InputError(
            f"--against: {against} has no length in common with {name}.\nUse a set of length {lengths}."
        )
    if pairs:
        report["sets"] += [_set_figures(each) for each in others if each.length in {a.length for a in own}]
        report["against"] = [
            {"family": ours.family, "other": theirs.family, "length": ours.length}
            | _correlation_figures(cross_correlations(ours.spectra, theirs.spectra))
            for ours, theirs in pairs
        ]
    return report


def _sets(name: str, option: str) -> list[published.SequenceSet]:
    if name.lower().endswith(".csv"):
        return [published.measure_set(key[0], s) for key, s in read_sets(name, read_text(Path(name))).items()]
    if name.lower() not in published.SET_NAMES:
        raise InputError(
            f"{option}: there is no set {name!r}.\nUse {', '.join(published.SET_NAMES)}, "
            "or a file ending in .csv."
        )
    return published.sequence_report(name.lower())


def _correlation_figures(correlations: np.ndarray) -> Report:
    names = ["mean", *(f"p{percent}" for percent in CORRELATION_PERCENTILES), "max"]
    values: list[float | None] = [None] * len(names)
    if correlations.size:
        values = [
            float(correlations.mean()),
            *np.percentile(correlations, [*CORRELATION_PERCENTILES, 100]).tolist(),
        ]
    return {f"{name}_correlation": value for name, value in zip(names, values, strict=True)}


def _set_figures(measured: published.SequenceSet) -> Report:
    names = "papr_db", "published_papr_db", "cubic_metric_db", "published_cubic_metric_db"
    columns = {name: getattr(measured, name) for name in names}
    return {
        "family": measured.family,
        "length": measured.length,
        "shaped": measured.shaped,
        "mean_papr_db": float(measured.papr_db.mean()),
        "max_papr_db": float(measured.papr_db.max()),
        "mean_cubic_metric_db": float(measured.cubic_metric_db.mean()),
        **_correlation_figures(measured.correlations),
        "misprints": list(measured.misprints),
        "sequences": [
            {"index": index} | {name: None if v is None else float(v[index]) for name, v in columns.items()}
            for index in range(len(measured.papr_db))
        ],
    }


def sequence_rows(report: Report) -> list[Report]:
    return [
        {"family": measured["family"], "length": measured["length"]} | sequence
        for measured in report["sets"]
        for sequence in measured["sequences"]
    ]


def save_plot(report: Report, path: Path) -> None:
    """Draw the CCDF of a waveform's samples and, for an experiment, that of its symbols' PAPR."""
    from ota.files import replacing
    from ota.report.style import color, new_axes, plot_style

    has_symbols = "dmrs_symbol_ccdf" in report["antennas"][0]
    with plot_style(), replacing(path) as partial:
        figure, axes = new_axes(1 + has_symbols, wide=has_symbols, height_in=3.6)
        curves = [(0, "ccdf", "-"), (-1, "data_symbol_ccdf", "-"), (-1, "dmrs_symbol_ccdf", "--")]
        for antenna in report["antennas"]:
            for panel, key, style in (curve for curve in curves if curve[1] in antenna):
                index = antenna["antenna"]
                axes[panel].plot(
                    report["levels_db"], antenna[key], style, color=color(index), label=f"antenna {index}"
                )
        axes[0].set(title="Samples", xlabel="Power over the mean (dB)", ylabel="Fraction above", yscale="log")
        axes[0].legend(ncols=2, loc="lower left")
        if has_symbols:
            axes[1].set(title="OFDM symbols: data solid, DMRS dashed", xlabel="PAPR (dB)", yscale="log")
        for each in axes:
            each.yaxis.set_major_formatter("{x:g}")
            each.minorticks_off()
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)

"""What a sweep can measure, and how each quantity is shown."""

from dataclasses import dataclass, field
from typing import Any

from ota.studies.schema import Measure, Metric

Row = dict[str, Any]
Numbers = dict[str, int | float | None]


@dataclass(frozen=True)
class MetricStyle:
    title: str
    measures: tuple[Measure, ...]
    form: str = ".2f"
    logarithmic: bool = False


METRICS = {
    "bler": MetricStyle("BLER", ("link",), ".3g", logarithmic=True),
    "first_bler": MetricStyle("BLER of first transmissions", ("link",), ".3g", logarithmic=True),
    "residual_bler": MetricStyle("BLER after HARQ", ("link",), ".3g", logarithmic=True),
    "ber": MetricStyle("BER", ("link",), ".2g", logarithmic=True),
    "throughput_fraction": MetricStyle("Share of the greatest throughput", ("link",), ".3f"),
    "throughput_mbps": MetricStyle("Throughput (Mbit/s)", ("link",)),
    "evm_percent": MetricStyle("EVM (%)", ("link",)),
    "nmse_db": MetricStyle("NMSE (dB)", ("link",), ".1f"),
    "sinr_db": MetricStyle("SINR (dB)", ("link",), ".1f"),
    "margin_db": MetricStyle("Margin (dB)", ("required-snr",), ".1f"),
    "required_snr_db": MetricStyle("Required SNR (dB)", ("required-snr",), ".1f"),
    "papr_db": MetricStyle("PAPR (dB)", ("peaks", "sequences"), ".4f"),
    "worst_papr_db": MetricStyle("Worst PAPR (dB)", ("sequences",), ".4f"),
    "dmrs_papr_db": MetricStyle("PAPR of DMRS symbols (dB)", ("peaks",)),
    "cubic_metric_db": MetricStyle("Cubic metric (dB)", ("peaks", "sequences"), ".4f"),
    "mean_correlation": MetricStyle("Mean cross-correlation", ("sequences",), ".4f"),
    "worst_correlation": MetricStyle("Worst cross-correlation", ("sequences",), ".4f"),
    "collision_fraction": MetricStyle("Share of port pairs that collide", ("ptrs-collisions",), ".3f"),
}

HEADLINES: dict[Measure, tuple[Metric, ...]] = {
    "link": ("bler", "throughput_mbps", "evm_percent", "nmse_db"),
    "required-snr": ("margin_db", "required_snr_db"),
    "peaks": ("papr_db", "dmrs_papr_db", "cubic_metric_db"),
    "ptrs-collisions": ("collision_fraction",),
    "sequences": ("papr_db", "worst_papr_db", "cubic_metric_db", "mean_correlation", "worst_correlation"),
}
"""What tables show, and what is drawn when a part has no [[plot]]."""


@dataclass
class Outcome:
    """The result of one point, in plain JSON values."""

    values: Numbers
    """Counts and metrics; a metric's 95% interval is under its name with _low and _high."""
    codewords: list[Numbers] = field(default_factory=list)
    sequences: list[Numbers] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

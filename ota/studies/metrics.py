"""What a sweep can measure."""

from dataclasses import dataclass, field
from typing import Any

from ota.studies.schema import Measure

Row = dict[str, Any]
Numbers = dict[str, int | float | None]


OFFERED: dict[Measure, tuple[str, ...]] = {
    "link": (
        *("bler", "first_bler", "residual_bler", "ber", "throughput_fraction", "throughput_mbps"),
        *("evm_percent", "nmse_db", "sinr_db"),
    ),
    "required-snr": ("margin_db", "required_snr_db"),
    "retransmission": ("first_bler", "residual_bler"),
    "transmitter": (
        *("evm_percent", "aclr_db", "power_db", "conformance_misses", "carrier_leakage_dbc", "iq_image_db"),
        *("frequency_error_hz", "flatness_db", "papr_db"),
    ),
    "peaks": ("papr_db", "dmrs_papr_db", "cubic_metric_db"),
    "ptrs-collisions": ("collision_fraction",),
    "sequences": ("papr_db", "worst_papr_db", "cubic_metric_db", "mean_correlation", "worst_correlation"),
}
IN_DROPS: tuple[Measure, ...] = "link", "required-snr", "retransmission"
"""These have intervals, and differences."""
HEADLINES = OFFERED | {
    "link": ("bler", "throughput_mbps", "evm_percent", "nmse_db"),
    "transmitter": OFFERED["transmitter"][:4],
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
    deviations: dict[str, list[float]] = field(default_factory=dict)
    """How far each drop moves each metric. Two points' deviations give the interval of their difference."""

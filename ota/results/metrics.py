"""Every quantity that runs and sweeps report: what it is called, and how it is shown and averaged."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ota.results.statistics import decibels


class Average(NamedTuple):
    """The mean of x is back(mean(linear(x)))."""

    linear: Callable[[Any], Any]
    back: Callable[[Any], Any]


PLAIN = Average(np.positive, np.positive)
RMS = Average(np.square, np.sqrt)
POWER = Average(lambda db: 10 ** (db / 10), decibels)
DISTURBANCE = Average(lambda db: 10 ** (-db / 10), lambda power: -decibels(power))
"""A mean of SINR itself would follow the best slots, and flatter a fading channel beside its EVM."""


class Metric(NamedTuple):
    label: str
    unit: str = ""
    form: str = ".1f"
    average: Average = PLAIN
    logarithmic: bool = False
    """On a plot's axis."""

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def heading(self) -> str:
        """For a narrow column."""
        return f"{self.label} {self.unit}".strip()


METRICS = {
    "slots_received": Metric("Slots received", form="d"),
    "slots_lost": Metric("Slots lost", form="d"),
    "slots_missing": Metric("Slots missing", form="d"),
    "events": Metric("Events", form="d"),
    "port_faults": Metric("Port faults", form="d"),
    "cfo_hz": Metric("Frequency offset", "Hz"),
    "clock_ppm": Metric("Clock offset", "ppm", ".2f"),
    "timing_offset": Metric("Timing offset", "samples"),
    "noise_power_db": Metric("Noise", "dB", average=POWER),
    "evm_percent": Metric("EVM", "%", ".2f", RMS),
    "evm_median_percent": Metric("Median EVM", "%", ".2f"),
    "sinr_db": Metric("SINR", "dB", average=DISTURBANCE),
    "measured_sinr_db": Metric("SINR from EVM", "dB", average=DISTURBANCE),
    "carrier_leakage_dbc": Metric("Carrier leakage", "dBc", average=POWER),
    "power_db": Metric("Power", "dB", average=POWER),
    "delay_ns": Metric("Delay", "ns", ".0f"),
    "path_gain_db": Metric("Path gain", "dB", ".2f", POWER),
    "power_dbm": Metric("Received power", "dBm", average=POWER),
    "delay_spread_ns": Metric("Delay spread", "ns", ".0f"),
    "coherence_bandwidth_hz": Metric("Coherence bandwidth", "Hz", ",.0f"),
    "doppler_hz": Metric("Doppler", "Hz"),
    "k_factor_db": Metric("K factor", "dB"),
    "angle_deg": Metric("Angle of arrival", "°"),
    "capacity_bits": Metric("Capacity", "bit/s/Hz"),
    "nmse_db": Metric("NMSE", "dB", average=POWER),
    "bler": Metric("BLER", form=".3g", logarithmic=True),
    "first_bler": Metric("First-try BLER", form=".3g", logarithmic=True),
    "residual_bler": Metric("BLER after HARQ", form=".3g", logarithmic=True),
    "ber": Metric("BER", form=".2g", logarithmic=True),
    "throughput_fraction": Metric("Throughput fraction", form=".3f"),
    "throughput_mbps": Metric("Throughput", "Mbit/s", ".2f"),
    "dmrs_evm_percent": Metric("DMRS EVM", "%", ".2f", RMS),
    "frequency_error_hz": Metric("Frequency error", "Hz"),
    "iq_image_db": Metric("IQ image", "dB", average=POWER),
    "iq_gain_db": Metric("IQ gain", "dB", ".2f"),
    "iq_phase_deg": Metric("IQ phase", "deg", ".2f"),
    "flatness_db": Metric("Flatness", "dB", ".2f"),
    "aclr_db": Metric("ACLR", "dB", average=DISTURBANCE),
    "second_aclr_db": Metric("Second ACLR", "dB", average=DISTURBANCE),
    "occupied_bandwidth_hz": Metric("Occupied bandwidth", "Hz", ",.0f"),
    "time_alignment_ns": Metric("Time alignment", "ns"),
    "relative_phase_deg": Metric("Change of relative phase", "deg"),
    "relative_power_db": Metric("Change of relative power", "dB", ".2f"),
    "conformance_misses": Metric("Limits missed", form="d"),
    "margin_db": Metric("Margin", "dB"),
    "required_snr_db": Metric("Required SNR", "dB"),
    "papr_db": Metric("PAPR", "dB", ".4f"),
    "worst_papr_db": Metric("Worst PAPR", "dB", ".4f"),
    "dmrs_papr_db": Metric("PAPR of DMRS symbols", "dB", ".2f"),
    "cubic_metric_db": Metric("Cubic metric", "dB", ".4f"),
    "mean_correlation": Metric("Mean cross-correlation", form=".4f"),
    "worst_correlation": Metric("Worst cross-correlation", form=".4f"),
    "collision_fraction": Metric("Share of port pairs that collide", form=".3f"),
}
PORT_METRICS = ("sinr_db", "measured_sinr_db", "evm_percent", "power_db", "delay_ns", "nmse_db")
PORT_SOUNDING = (
    *("path_gain_db", "power_dbm", "delay_spread_ns", "coherence_bandwidth_hz"),
    *("doppler_hz", "k_factor_db", "angle_deg"),
)
RUN_SOUNDING = "singular_values_db", "capacity_bits", "normalized_capacity_bits", "sounding_notes"
"""These are worked out from the kept estimates once a run has ended."""
EVM_REFERENCES = {
    "sent": "against the sent symbols",
    "nearest": "against the nearest point",
    "mixed": "against the sent symbols in some slots and the nearest point in others",
    None: "not measured",
}


def sinr_from_evm(evm_percent: float | None) -> float | None:
    return -20 * math.log10(evm_percent / 100) if evm_percent else None

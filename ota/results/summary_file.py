"""The keys and types of summary.json, against which a stored one is checked.

Keys with a default are younger than the format: a stored summary may lack them.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from ota.results.findings import Findings

Measured = float | None


class Strict(BaseModel):
    model_config = ConfigDict(strict=True, defer_build=True)


class Decoding(Strict):
    blocks: int
    block_errors: int
    bler: Measured
    bler_interval: tuple[float, float] | None
    first_bler: Measured
    residual_bler: Measured
    bits: int
    bit_errors: int
    ber: Measured
    throughput_fraction: Measured
    throughput_mbps: Measured


class Codeword(Decoding):
    ue: int
    codeword: int


class Port(Strict):
    ue: int
    layer: int
    port: int
    cdm_group: int
    codeword: int
    ptrs_port: int | None
    sinr_db: Measured
    evm_percent: Measured
    power_db: Measured
    delay_ns: Measured
    nmse_db: Measured
    measured_sinr_db: Measured = None
    antennas: str | None = None
    arrived: bool | None = None
    path_gain_db: Measured = None
    power_dbm: Measured = None
    delay_spread_ns: Measured = None
    coherence_bandwidth_hz: Measured = None
    doppler_hz: Measured = None
    k_factor_db: Measured = None
    angle_deg: Measured = None


class SummaryFile(Decoding, Findings):
    ota_version: str
    name: str
    radio: str
    labels: list[str]
    slots_received: int
    slots_lost: int
    cfo_hz: Measured
    clock_ppm: Measured
    noise_power_db: Measured
    evm_percent: Measured
    evm_reference: Literal["sent", "nearest", "mixed"] | None
    nmse_db: Measured
    ports: list[Port]
    codewords: list[Codeword]
    notes: list[str]
    non_standard: list[str]
    warnings: list[str]
    radio_counters: dict[str, int]
    radio_settings: dict[str, bool | float | str | None]
    error: str | None
    limits_missed: list[str]
    evm_median_percent: Measured = None
    carrier_leakage_dbc: Measured = None
    estimator: str = ""
    equalizer: str = ""
    advice: list[str] = []
    singular_values_db: list[float] | None = None
    capacity_bits: Measured = None
    normalized_capacity_bits: Measured = None
    sounding_notes: list[str] | None = None

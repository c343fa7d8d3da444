"""All sounding figures of a run."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ota.analysis.sounding import record as records
from ota.analysis.sounding import space
from ota.analysis.sounding.delay import DelayFigures, delay_figures, looks_of
from ota.analysis.sounding.doppler import DopplerFigures, doppler_figures
from ota.arrays import Real
from ota.errors import InputError
from ota.experiment.document import read_document
from ota.experiment.sounding import SoundingSection
from ota.plan.schedule import has_one_precoder
from ota.results.folder import PROFILE
from ota.results.metrics import PORT_SOUNDING
from ota.results.run import Run
from ota.results.soundings import sounded
from ota.results.statistics import decibels

TRUSTED_SNR_DB = 5
TRUSTED_FADES = 100
LOWEST_K_FACTOR = 0.5
"""Moments cannot tell less than this from Rayleigh fading."""
TRUSTED_K_FACTOR = 2
STEADY_K_FACTOR = 100


@dataclass(eq=False)
class Sounding:
    """Per-port lists follow the run's ports. What was not measured is None."""

    ports: list[dict[str, float | None]]
    limits: dict[str, list[int]] = field(default_factory=dict)
    """What noise or a short record does to the figures, and at which ports."""
    delays: list[DelayFigures] = field(default_factory=list)
    dopplers: list[DopplerFigures] = field(default_factory=list)
    eigenvalues: Real | None = None
    """Of H^H H, on the scale of the path gain, [sample, descending]."""
    capacity_bits: float | None = None
    normalized_capacity_bits: float | None = None

    def note(self, port: int, *limits: str) -> None:
        for limit in limits:
            self.limits.setdefault(limit, []).append(port)

    def curves(self) -> dict[str, Real]:
        """Return the delay profiles and Doppler spectra, [port, point], on the finest port's axes."""
        found: dict[str, Real] = {}
        for axis, name, own in (
            ("delay_ns", "delay_profile", [(each.delays_ns, each.profile) for each in self.delays]),
            ("shift_hz", "doppler_spectrum", [(each.shifts_hz, each.spectrum) for each in self.dopplers]),
        ):
            if len(finest := max((x for x, _ in own), key=len, default=np.zeros(0))):
                rows = [np.interp(finest, x, y, 0, 0) if len(x) else finest * np.nan for x, y in own]
                found |= {axis: finest, name: np.array([row / row.sum() for row in rows])}
        return found

    def summary(self, run: Run) -> dict[str, Any]:
        """Return the keys of the run's summary that sounding adds to."""
        names = run.header.port_names
        singular = (
            None if self.eigenvalues is None else decibels(self.eigenvalues.mean(axis=0) + 1e-30).tolist()
        )
        return {
            "ports": [port | own for port, own in zip(run.summary["ports"], self.ports, strict=True)],
            "singular_values_db": singular,
            "capacity_bits": self.capacity_bits,
            "normalized_capacity_bits": self.normalized_capacity_bits,
            "sounding_notes": [
                text if len(ports) == len(names) else f"{', '.join(names[port] for port in ports)}: {text}"
                for text, ports in self.limits.items()
            ],
        }


def sounding_summary(run: Run) -> dict[str, Any]:
    """Return what sounding adds to a summary: the DMRS ports' figures, and under "srs" the antennas'."""
    try:
        by_srs = sounded(run)
    except InputError:  # The stored experiment no longer compiles, which the report says.
        by_srs = None
    return sound(run).summary(run) | ({"srs": sound(by_srs).summary(by_srs)} if by_srs else {})


@lru_cache(maxsize=2)  # The report follows the summary.
def sound(run: Run, array: SoundingSection | None = None) -> Sounding:
    """Work out the figures, with the run's own [sounding] unless another is given."""
    sounding = Sounding([dict.fromkeys(PORT_SOUNDING) for _ in run.header.ports])
    if not run.summary["slots_received"]:
        return sounding
    try:
        if run.plan.estimated_from == "DMRS" and not has_one_precoder(run.plan):
            return sounding
        scales = _gains(run, sounding)
    except InputError:  # The stored experiment no longer compiles, which the report says.
        return sounding
    if next(run.details(), None) is None:
        return sounding
    survey, series = records.survey(run), records.series(run)
    noise = float(survey.noise.mean())
    for port, layer in enumerate(run.header.ports):
        looks = looks_of(survey, port, records.bands_of(run, layer.ue))
        delay = delay_figures(looks, noise, run.plan.ofdm.scs_hz)
        doppler = DopplerFigures(None, [])
        if delay.spread_ns is not None:
            doppler = doppler_figures(series, port, _pair_s(run, layer.ue))
            _k_factor(run, sounding, port, looks, delay, doppler)
            _angle(run, sounding, port, looks, array or run.experiment.sounding, noise)
        sounding.ports[port] |= {
            "delay_spread_ns": delay.spread_ns,
            "coherence_bandwidth_hz": delay.coherence_bandwidth_hz,
            "doppler_hz": doppler.highest_hz,
        }
        sounding.delays.append(delay)
        sounding.dopplers.append(doppler)
        sounding.note(port, *delay.limits, *doppler.limits)
    matrices = space.matrices_of(survey.h[:, :, :, 0])
    if matrices.any():
        sounding.eigenvalues = gains = space.eigenvalues(matrices / np.sqrt(scales))
        whitened = matrices / np.sqrt(np.maximum(survey.noise, 1e-30))[:, None]
        sounding.capacity_bits = space.capacity_bits(space.eigenvalues(whitened))
        at_reference = 10 ** (space.REFERENCE_SNR_DB / 10) * matrices.shape[1] / gains.sum(axis=1).mean()
        sounding.normalized_capacity_bits = space.capacity_bits(gains * at_reference)
    return sounding


def _gains(run: Run, sounding: Sounding) -> Real:
    """Fill in path gain and power, and return each port's |h|^2 over its path gain."""
    plan, summary = run.plan, run.summary
    settings = {
        key: value for key, value in summary["radio_settings"].items() if isinstance(value, int | float)
    }
    rx_gain_db, noise_db = settings.get("rx_gain_db", 0), summary["noise_power_db"]
    radio_db = 20 * math.log10(settings.get("tx_scale") or 1) + settings.get("tx_gain_db", 0) + rx_gain_db
    profile = read_document(run.path / PROFILE) if (run.path / PROFILE).is_file() else {}
    scales = np.ones(len(sounding.ports))
    for port, (layer, measured) in enumerate(zip(run.header.ports, summary["ports"], strict=True)):
        parts = plan.grants_of(layer.ue)[0].layout.parts
        subcarriers = np.concatenate([part.subcarriers for part in parts if part.symbols == parts[0].symbols])
        weights = plan.ues[layer.ue].precoder[subcarriers // 12, :, layer.layer]
        scales[port] = 10 ** (radio_db / 10) * np.mean(np.abs(weights) ** 2) * weights.shape[1]
        if (power_db := measured["power_db"]) is None:
            continue
        sounding.ports[port]["path_gain_db"] = power_db - float(decibels(scales[port]))
        if isinstance(offset := profile.get("rx_full_scale_dbm"), int | float):
            occupied_db = 10 * math.log10(len(subcarriers) / plan.ofdm.fft_size)
            sounding.ports[port]["power_dbm"] = power_db + occupied_db - rx_gain_db + offset
        if "tx_scale" not in settings and "simulated" not in summary["labels"]:
            sounding.note(
                port, "The transmitter's level is unknown, so path gain is against a grid of unit power."
            )
        if any(event["kind"] == "gain-step" for event in summary["events"] or ()):
            sounding.note(port, "The gain changed in mid-run, which path gain and K factor count as channel.")
        if noise_db is not None and power_db - noise_db < TRUSTED_SNR_DB:
            sounding.note(
                port, f"Under {TRUSTED_SNR_DB} dB of SNR, noise biases the path gain and the K factor."
            )
    return scales


def _pair_s(run: Run, ue: int) -> float | None:
    grant, ofdm = run.plan.grants_of(ue)[0], run.plan.ofdm
    bodies = ofdm.body_starts[grant.slot, list(grant.layout.parts[0].dmrs_positions)]
    return float(bodies[1] - bodies[0]) / ofdm.sample_rate_hz if len(bodies) > 1 else None


def _k_factor(
    run: Run, sounding: Sounding, port: int, looks: np.ndarray, delay: DelayFigures, doppler: DopplerFigures
) -> None:
    """By the moments of |h|^2 over time and frequency: K = s / (1 - s), with s^2 = 1 - variance / mean^2."""
    power = np.abs(looks).astype(float) ** 2
    means = power.mean(axis=(0, 2))
    steady = math.sqrt(max(1 - power.var(axis=(0, 2)).sum() / (means @ means), 0))
    factor = steady / max(1 - steady, 1e-6)
    sounding.ports[port]["k_factor_db"] = 10 * math.log10(factor) if factor > LOWEST_K_FACTOR else None
    duration_s = run.summary["slots_received"] / run.header.scheduled_slots_per_s
    moments = min(1 + 2 * (doppler.highest_hz or 0) * duration_s, len(looks))
    cells = 1 + 4e-9 * (delay.spread_ns or 0) * looks.shape[2] * records.STRIDE * run.plan.ofdm.scs_hz
    if LOWEST_K_FACTOR < factor < TRUSTED_K_FACTOR:
        sounding.note(port, "A K factor under 3 dB is hard to tell from Rayleigh fading.")
    if moments * cells * looks.shape[1] < TRUSTED_FADES and factor < STEADY_K_FACTOR:
        sounding.note(
            port,
            f"The run holds fewer than {TRUSTED_FADES} independent fades, so the K factor is rough, and "
            "the other figures are those of this place and moment.",
        )


def _angle(
    run: Run, sounding: Sounding, port: int, looks: np.ndarray, array: SoundingSection, noise: float
) -> None:
    if not array.antennas_m:
        return
    if len(array.antennas_m) != looks.shape[1]:
        sounding.note(
            port, f"There is no angle, since sounding.antennas_m is not for {looks.shape[1]} antennas."
        )
        return
    calibrated = looks * np.exp(-1j * np.radians(array.rx_phase_deg or [0]))[:, None]
    azimuth, aliases = space.angle_of_arrival(
        calibrated, np.array(array.antennas_m), run.header.frequency_hz, noise
    )
    sounding.ports[port]["angle_deg"] = azimuth
    if aliases:
        others = " or ".join(f"{alias:.0f}" for alias in aliases[:4])
        sounding.note(port, f"The array cannot tell this angle from {others} degrees.")
    if not (array.rx_phase_deg or {"simulated", "chain calibration applied"} & set(run.summary["labels"])):
        sounding.note(
            port,
            "The angle assumes chains of equal phase. Give radio.calibration or sounding.rx_phase_deg.",
        )

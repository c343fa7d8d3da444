"""The delay, gain and phase of each RF chain, measured from a cabled run."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
from pydantic import ValidationError

from ota.arrays import Complex, Real
from ota.errors import InputError
from ota.experiment.document import dump_sections
from ota.plan.frame import Plan
from ota.radio.hardware.calibration import Calibration, Chain
from ota.radio.profile import Profile, load_profile
from ota.results.folder import PROFILE
from ota.results.run import Run, open_run

_MAX_SLOTS = 50
_ISOLATION_DB = 20
_MAX_MISFIT_DB = -15
"""The most of a chain's response that a steady delay, gain and phase may leave unexplained."""
_WIRINGS = (
    "Join all TX through a combiner, an attenuator and a splitter to all RX, "
    "or cable each TX to the RX of the same number."
)


def calibrate(run: Run | str | Path, out: str | Path) -> dict[str, Any]:
    """Measure each RF chain from a cabled run as `ota calibrate` does, and return what its --json prints.

    Args:
        out: a new TOML file, to name in `radio.calibration`.
    """
    calibration = measure_chains(run if isinstance(run, Run) else open_run(run))
    _write(calibration, Path(out).expanduser())
    return calibration.model_dump(mode="json")


def measure_chains(run: Run) -> Calibration:
    """Return each chain's response against the first chain's.

    Through a combiner the channel is (RX response) x (TX response), and both sides are measured.
    With a cable for each pair only their product is seen, and it is put on the RX side.
    """
    profile, plan = _cabled_profile(run), run.plan
    _check_one_layer_an_antenna(run, plan)
    kept = [detail.h for detail in run.details(_MAX_SLOTS)]
    if not kept:
        raise run.no_channel()
    h = np.concatenate(kept, axis=2)
    sounded = np.isfinite(h).all(axis=(0, 1))
    if not sounded.any():
        raise InputError(f"{run.path}: its ports share no subcarrier.\nSend all of them on the same PRBs.")
    h = np.where(sounded, h, 0)
    power = np.sum(np.abs(h) ** 2, axis=(2, 3))
    one_to_one = _is_diagonal(power)
    if not one_to_one:
        _check_rank_one(run, h, power)

    def chains(side: str, channels: tuple[int, ...], responses: Complex) -> tuple[Chain, ...]:
        return tuple(
            _fit(response, responses[0], channel, plan.ofdm.scs_hz, f"{run.path}: {side} channel {channel}")
            for channel, response in zip(channels, responses, strict=False)
        )

    settings = run.summary["radio_settings"]
    return Calibration(
        radio=profile.name,
        wiring="one-to-one" if one_to_one else "combined",
        frequency_hz=plan.experiment.carrier.frequency_hz,
        sample_rate_hz=plan.ofdm.sample_rate_hz,
        tx_gain_db=profile.tx_gain_db,
        rx_gain_db=profile.rx_gain_db,
        tx_tuning=settings.get("tx_tuning", "unknown"),
        rx_tuning=settings.get("rx_tuning", "unknown"),
        phases_repeat=settings.get("phases_repeat") != "false",
        reference=tuple(
            Chain(
                channel=channel,
                delay_ns=settings[f"tx{channel}_reference_delay_ns"],
                phase_deg=settings[f"tx{channel}_reference_phase_deg"],
            )
            for channel in profile.tx_channels
            if f"tx{channel}_reference_phase_deg" in settings
        ),
        tx=() if one_to_one else chains("TX", profile.tx_channels, h.swapaxes(0, 1)),
        rx=chains("RX", profile.rx_channels, np.einsum("iipk->ipk", h)[:, None] if one_to_one else h),
    )


def _write(calibration: Calibration, path: Path) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(dump_sections(calibration))
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}.\nGive --out a new file's name."
        ) from error


def _cabled_profile(run: Run) -> Profile:
    path = run.path / PROFILE
    profile = load_profile(path) if path.is_file() else None
    if profile is None or not profile.is_hardware or profile.virtual:
        raise InputError(
            f"{run.path}: was not run on a real array, so it has no chains to measure.\n"
            f"Use ota run with --radio. {_WIRINGS}"
        )
    if profile.calibration:
        raise InputError(
            f"{run.path}: was run with a calibration, which hides what is to be measured.\n"
            "Repeat the run without radio.calibration."
        )
    return profile


def _check_one_layer_an_antenna(run: Run, plan: Plan) -> None:
    weights = np.zeros((plan.ofdm.prbs, plan.antennas, len(plan.layers)), np.complex64)
    first = 0
    for ue in plan.ues:
        weights[:, ue.antennas, first : first + len(ue.layers)] = ue.precoder
        first += len(ue.layers)
    square = plan.antennas == len(plan.received_layers) == len(plan.layers)
    if not square or not np.allclose(weights, weights[0, 0, 0] * np.eye(plan.antennas)):
        raise InputError(
            f"{run.path}: its layers are precoded, so a port does not show one chain.\n"
            "Repeat the run with one layer for each antenna, and without [ue.precoding]."
        )


def _is_diagonal(power: Real) -> bool:
    if not 1 < len(power) == power.shape[1]:
        return False
    own = np.diag(power)
    return bool(((power - np.diag(own)).max(axis=1) < own * 10 ** (-_ISOLATION_DB / 10)).all())


def _check_rank_one(run: Run, h: Complex, power: Real) -> None:
    weak = np.argwhere(power <= power.max() * 10 ** (-1.5 * _ISOLATION_DB / 10))
    if weak.size:
        rx, tx = weak[0]
        raise InputError(f"{run.path}: antenna {tx} does not reach receive antenna {rx}.\n{_WIRINGS}")
    direct, crossed = h * h[:1, :1], h[:, :1] * h[:1, :]
    if np.sum(np.abs(direct - crossed) ** 2) > np.sum(np.abs(direct) ** 2) * 10 ** (_MAX_MISFIT_DB / 10):
        raise InputError(
            f"{run.path}: its channel is not that of cables, or the signal is too weak.\n{_WIRINGS}"
        )


def _fit(response: Complex, reference: Complex, channel: int, scs_hz: int, where: str) -> Chain:
    """Fit response = gain x exp(-2j pi f delay) x reference, on [path, estimate, subcarrier]."""
    from scipy.optimize import minimize_scalar

    cross = np.sum(response * reference.conj(), axis=(0, 1), dtype=complex)
    bins = np.arange(cross.size) - cross.size // 2
    size = 8 * cross.size
    coarse = scipy.fft.fftfreq(size)[np.abs(scipy.fft.ifft(cross, size)).argmax()]

    def match(cycles_per_bin: float) -> complex:
        return complex(np.sum(cross * np.exp(2j * np.pi * cycles_per_bin * bins)))

    bounds = (coarse - 1 / size, coarse + 1 / size)
    slope = minimize_scalar(lambda x: -abs(match(x)), bounds=bounds, options={"xatol": 1e-9}).x
    energy, reference_energy = (float(np.sum(np.abs(x) ** 2, dtype=float)) for x in (response, reference))
    if 1 - abs(match(slope)) ** 2 / (energy * reference_energy) > 10 ** (_MAX_MISFIT_DB / 10):
        raise InputError(
            f"{where}: its response is not one steady delay, gain and phase.\n"
            "Check that it is cabled, that the signal is strong, and that all units share a reference."
        )
    try:
        return Chain(
            channel=channel,
            delay_ns=round(1e9 * slope / scs_hz, 2) + 0.0,
            gain_db=round(10 * math.log10(energy / reference_energy), 3) + 0.0,
            phase_deg=round(float(np.angle(match(slope), deg=True)), 2) + 0.0,
        )
    except ValidationError:
        raise InputError(
            f"{where}: is too far from the first in delay or gain to correct.\nCheck its cable."
        ) from None

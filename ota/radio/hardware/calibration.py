"""The stored delay, gain and phase of each RF chain, and their correction."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.fft
from pydantic import Field

from ota.arrays import Complex, Real
from ota.errors import InputError
from ota.experiment.document import load_sections
from ota.experiment.section import Section
from ota.radio.base import Block, RadioStatus
from ota.radio.hardware.tuning import Tuning
from ota.radio.profile import Profile

_FREQUENCY_TOLERANCE_HZ = 1e3
_FILTER_REACH = 24
_KAISER_BETA = 6.0


class Chain(Section):
    """How one chain differs from the first: later, stronger, and ahead in phase at the carrier frequency."""

    channel: int = Field(ge=0)
    delay_ns: float = Field(0, ge=-1e4, le=1e4)
    gain_db: float = Field(0, ge=-40, le=40)
    phase_deg: float = 0

    @property
    def gain(self) -> complex:
        return complex(10 ** (self.gain_db / 20) * np.exp(1j * math.radians(self.phase_deg)))


class Calibration(Section):
    """A calibration file. A side with no chains was not measured, and is left as it is."""

    format_version: Literal[1] = 1
    radio: str = ""
    wiring: Literal["combined", "one-to-one"] = "combined"
    frequency_hz: float = Field(gt=0)
    sample_rate_hz: float = Field(gt=0)
    tx_gain_db: float | None = None
    rx_gain_db: float | None = None
    tx_tuning: str = ""
    """Names the opening of the device in which it was measured. Phases hold only while that lasts."""
    rx_tuning: str = ""
    phases_repeat: bool = True
    """False if it was measured on a set-up that takes new phases at each tuning."""
    tx: tuple[Chain, ...] = ()
    rx: tuple[Chain, ...] = ()

    reference: tuple[Chain, ...] = ()
    """The TX chains as the reference path showed them at the time."""

    def chains(self, side: str, channels: tuple[int, ...]) -> list[Chain]:
        known = {chain.channel: chain for chain in getattr(self, side)}
        return [known.get(channel, Chain(channel=channel)) for channel in channels]


def load_calibration(path: Path, profile: Profile, tuning: Tuning) -> Calibration:
    """Read a calibration, and refuse it unless it was measured with these settings and channels."""
    calibration = load_sections(Calibration, path)
    way_out = (
        "Make a cabled run with these settings and give it to ota calibrate, or remove radio.calibration."
    )
    if (
        abs(calibration.frequency_hz - tuning.frequency_hz) > _FREQUENCY_TOLERANCE_HZ
        or calibration.sample_rate_hz != tuning.sample_rate_hz
    ):
        raise InputError(
            f"{path}: measured at {_tuned(calibration)}, so it does not hold at {_tuned(tuning)}.\n{way_out}"
        )
    for key in ("tx_gain_db", "rx_gain_db") if calibration.rx_tuning else ():
        then, now = getattr(calibration, key), getattr(profile, key)
        if then != now and getattr(tuning, f"{key[:2]}_channels"):
            raise InputError(
                f"{path}: measured at radio.{key} = {then}, so it does not hold at {now}: "
                f"a chain's phase and gain change with its amplifiers' settings.\n{way_out}"
            )
    for side, chains, used in (
        ("TX", calibration.tx, tuning.tx_channels),
        ("RX", calibration.rx, set(tuning.rx_channels) - {profile.reference_channel}),
    ):
        missing = sorted(set(used) - {chain.channel for chain in chains})
        if chains and missing:
            raise InputError(f"{path}: {side} channel {missing[0]} was not measured.\n{way_out}")
    return calibration


def _tuned(to: Calibration | Tuning) -> str:
    return f"{to.frequency_hz / 1e6:.10g} MHz and {to.sample_rate_hz / 1e6:g} MS/s"


def valid_part(
    calibration: Calibration, profile: Profile, status: RadioStatus, phases_repeat: bool
) -> Calibration:
    """Return a calibration less the phases that a retune has made void, and say so in the status."""
    settings = status.settings
    sides = [side for side in ("tx", "rx") if f"{side}_tuning" in settings and getattr(calibration, side)]
    retuned = {s for s in ("tx", "rx") if settings.get(f"{s}_tuning") != getattr(calibration, f"{s}_tuning")}
    if calibration.wiring == "one-to-one" and retuned:
        retuned = {"rx"}
    tracked = {"tx"} if calibration.reference and profile.reference_channel is not None else set()
    void = [side for side in sides if side in retuned - tracked]
    settings["calibration"] = Path(profile.calibration or "").name
    if not calibration.rx_tuning:
        status.warnings.append("The calibration does not record its gains. It holds only at the same ones.")
    if void and phases_repeat and calibration.phases_repeat:
        void = []
        status.warnings.append(
            "The radio has been tuned since the calibration, whose phases are applied because "
            "limits.phase_repeats is true. ota selftest checks that."
        )
    for side in sides:
        settings[f"{side}_calibration_phases"] = "refused" if side in void else "applied"
    names = " and ".join(side.upper() for side in void)
    status.labels.append("chain calibration applied" + f" without its {names} phases" * bool(void))
    if void:
        status.warnings.append(
            f"The calibration's {names} phases are refused: the radio has been tuned since, which draws new "
            "ones. Its delays and gains are applied. To keep phases, calibrate and measure on one open radio "
            "(ota radio --stay, or ota.open_radio), or name a radio.reference_channel."
        )
    return calibration.model_copy(
        update={
            side: tuple(chain.model_copy(update={"phase_deg": 0}) for chain in getattr(calibration, side))
            for side in void
        }
    )


def drifted(chains: Sequence[Chain], then: Sequence[Chain], now: Sequence[Chain]) -> list[Chain]:
    """Add to each TX chain the change that the reference path shows, against that of the first."""
    changes = np.array(
        [(b.delay_ns - a.delay_ns, b.phase_deg - a.phase_deg) for a, b in zip(then, now, strict=True)]
    )
    return [
        chain.model_copy(update={"delay_ns": chain.delay_ns + delay, "phase_deg": chain.phase_deg + phase})
        for chain, (delay, phase) in zip(chains, changes - changes[0], strict=True)
    ]


def correct_period(period: Complex, chains: list[Chain], sample_rate_hz: float) -> Complex:
    """Undo the chains' response ahead of time, on a signal that repeats: [channel, sample]."""
    frequencies = scipy.fft.fftfreq(period.shape[1], 1 / sample_rate_hz)
    inverse = np.array(
        [np.exp(2e-9j * np.pi * frequencies * chain.delay_ns) / chain.gain for chain in chains]
    )
    return scipy.fft.ifft(scipy.fft.fft(period) * inverse.astype(np.complex64))


class StreamCorrector:
    """Undoes the chains' response on received blocks, and delays all chains alike by the filter's reach."""

    def __init__(self, chains: list[Chain], sample_rate_hz: float) -> None:
        delays = np.array([chain.delay_ns * 1e-9 * sample_rate_hz for chain in chains])
        reach = _FILTER_REACH + math.ceil(np.abs(delays).max())
        taps = _windowed_sinc(np.arange(-reach, reach + 1) + delays[:, None])
        self._taps = (taps / np.array([[chain.gain] for chain in chains])).astype(np.complex64)
        self._history = np.zeros((len(chains), 2 * reach), np.complex64)
        self._next_start = 0

    def correct(self, block: Block) -> Complex:
        from scipy.signal import oaconvolve

        if block.new_capture or block.start != self._next_start:
            self._history[:] = 0
        self._next_start = block.start + block.samples.shape[1]
        joined = np.concatenate([self._history, block.samples], axis=1)
        self._history = joined[:, -self._history.shape[1] :].copy()
        return np.ascontiguousarray(oaconvolve(joined, self._taps, mode="valid", axes=1), np.complex64)


def _windowed_sinc(offsets: Real) -> Real:
    inside = np.clip(1 - (offsets / _FILTER_REACH) ** 2, 0, None)
    return np.sinc(offsets) * np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA) * (inside > 0)

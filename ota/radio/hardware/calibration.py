"""The stored delay, gain and phase of each RF chain, and their correction."""

import math
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.fft
from pydantic import Field

from ota.arrays import Complex, Real
from ota.errors import InputError
from ota.experiment.document import load_sections
from ota.experiment.section import Section
from ota.radio.base import Block
from ota.radio.hardware.tuning import Tuning

Side = Literal["tx", "rx"]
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
    tx: tuple[Chain, ...] = ()
    rx: tuple[Chain, ...] = ()

    def chains(self, side: Side, channels: tuple[int, ...]) -> list[Chain]:
        known = {chain.channel: chain for chain in getattr(self, side)}
        return [known.get(channel, Chain(channel=channel)) for channel in channels]


def load_calibration(path: Path, tuning: Tuning) -> Calibration:
    """Read a calibration, and refuse it unless it was measured on these channels at this tuning."""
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
    for side, chains, used in (
        ("TX", calibration.tx, tuning.tx_channels),
        ("RX", calibration.rx, tuning.rx_channels),
    ):
        missing = sorted(set(used) - {chain.channel for chain in chains})
        if chains and missing:
            raise InputError(f"{path}: {side} channel {missing[0]} was not measured.\n{way_out}")
    return calibration


def _tuned(to: Calibration | Tuning) -> str:
    return f"{to.frequency_hz / 1e6:.10g} MHz and {to.sample_rate_hz / 1e6:g} MS/s"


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

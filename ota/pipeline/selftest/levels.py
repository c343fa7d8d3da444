"""The steps that need no frame: settings, noise, a tone, and the wiring."""

import math
from dataclasses import replace

import numpy as np
import scipy.fft
from scipy.signal.windows import blackmanharris

from ota.arrays import Complex, Real
from ota.pipeline.selftest.bench import Bench, Gains, Step, decibels, level_dbfs, peak_dbfs
from ota.radio.hardware.advice import clock_settings

MAX_NOISE_DBFS, MAX_DC_DBFS, MAX_NOISE_SPREAD_DB = -40, -20, 10
MAX_LEVEL_DBFS, MIN_LEVEL_DBFS = -10, -45
"""RMS, of OFDM, whose peaks are about 11 dB higher."""
MAX_LEAKAGE_DBC, MAX_IMAGE_DB = -25, -25
"""As for a UE above 0 dBm (TS 38.101-1 6.4.2.2, 6.4.2.3)."""
MAX_OWN_CFO_HZ = 100
MAX_IMBALANCE_DB, ISOLATION_DB = 10, 15
_START_DBFS, _MAX_STEP_DB, _RAMP_PEAK_DBFS = -45, 10, -14
_TONE_BINS = 8
"""On each side, that hold a tone's power."""
_HEARD_DB = 15
"""Above the noise in those bins."""


def check_settings(bench: Bench) -> Step:
    warnings = bench.open()
    settings = bench.settings
    return Step(
        f"The {settings.get('hw_model', 'radio')} reads back {settings['rx_frequency_hz'] / 1e6:.7g} MHz "
        f"and {settings['sample_rate_hz'] / 1e6:.5g} MS/s. "
        + " ".join(warning for warning in warnings if not _is_fault(warning)),
        list(filter(_is_fault, warnings)),
    )


def _is_fault(warning: str) -> bool:
    return any(words in warning for words in ("reads back as", "bypasses the antennas", "not synchronized"))


def check_noise(bench: Bench) -> Step:
    samples = bench.capture(bench.asked, None)
    noise, dc = level_dbfs(samples), decibels(np.abs(samples.mean(axis=1)) ** 2)
    step = Step(
        f"With the transmitter off: noise up to {noise.max():.0f} dBFS, DC up to {dc.max():.0f} dBFS."
    )
    live = np.ptp(samples.real, axis=1) > 0
    for index, channel in enumerate(bench.rx_channels):
        step.rows.append({"rx": channel, "noise_dbfs": noise[index], "dc_dbfs": dc[index]})
        if not live[index]:
            step.changes.append(
                f"RX {channel} gives a constant. Raise radio.rx_gain_db, or restart the radio."
            )
        elif noise[index] > min(MAX_NOISE_DBFS, noise[live].min() + MAX_NOISE_SPREAD_DB):
            step.changes.append(
                f"RX {channel} has {noise[index]:.0f} dBFS of noise. Another transmitter may be getting in: "
                "tighten its connectors, try another carrier.frequency_hz, or lower radio.rx_gain_db."
            )
        if dc[index] > MAX_DC_DBFS:
            step.changes.append(
                f"RX {channel} has {dc[index]:.0f} dBFS of DC. Lower radio.rx_gain_db; on a USRP, run "
                "uhd_cal_rx_iq_balance or set radio.lo_offset_hz."
            )
    return step


def check_tone(bench: Bench) -> Step:
    tone_bin = bench.plan.ofdm.subcarriers * bench.plan.ofdm.scs_hz * bench.period // (4 * bench.rate_hz)
    _ramp(bench, tone_bin)
    off = bench.capture(bench.safe, None)
    dc = off.mean(axis=1, keepdims=True)
    silence = _spectrum(off - dc)
    tone = _tones(bench, [tone_bin])
    spectra = np.stack(
        [_spectrum(bench.capture(bench.safe, tone, channel) - dc) for channel in bench.tx_channels], axis=1
    )
    new = spectra.sum(axis=(0, 1)) - 2 * len(bench.tx_channels) * silence.sum(axis=0)
    new[_around(0)] = 0
    peak = int(scipy.fft.fftfreq(bench.period, 1 / bench.period)[new.argmax()])
    power = spectra[..., _around(peak)].sum(axis=2)
    heard = decibels(power) > decibels(silence[:, _around(peak)].sum(axis=1, keepdims=True)) + _HEARD_DB
    bench.tone_dbfs = np.where(heard, decibels(power), -np.inf)
    rx, tx = np.unravel_index(power.argmax(), power.shape)
    bench.spectra = {f"TX {bench.tx_channels[tx]} on": spectra[rx, tx], "Transmitter off": silence[rx]}
    if not heard.any():
        change = (
            "No RX channel hears any TX. Cable TX to RX through an attenuator, check the sockets "
            "(radio.tx_antenna, radio.rx_antenna), or raise radio.tx_gain_db."
        )
        return Step("The tone did not come back.", [change], blocks=True)
    if peak < 0:
        change = "The spectrum is mirrored: I and Q are swapped, or a mixer in the path has its LO above it."
        return Step("The tone came back on the other side of the carrier.", [change], blocks=True)
    centre = np.average(_around(peak), weights=spectra[rx, tx, _around(peak)])
    bench.cfo_hz = float(centre - tone_bin) * bench.rate_hz / bench.period
    level = bench.coupling_db + bench.asked.total_db
    step = Step(
        f"At the profile's gains the level is {level:.0f} dBFS. The offset is {bench.cfo_hz:+z,.0f} Hz.",
        _level_changes(level) + _frequency_changes(bench),
    )
    for tx, channel in enumerate(bench.tx_channels):
        if heard[:, tx].any():
            rx = power[:, tx].argmax()
            _judge_modulator(step, channel, spectra[rx, tx] / power[rx, tx], peak, peak - tone_bin)
    return step


def check_wiring(bench: Bench) -> Step:
    levels, count = bench.tone_dbfs, len(bench.profile.rx_channels)
    step = Step("The TX channels reach several RX channels each.")
    for channel, row in zip(bench.rx_channels, levels, strict=True):
        cells = {f"tx{tx}_dbfs": level for tx, level in zip(bench.tx_channels, row, strict=True)}
        step.rows.append({"rx": channel} | cells)
    for channel in np.compress(np.isinf(levels[count:]).any(axis=0), bench.tx_channels):
        step.changes.append(f"TX {channel} does not reach the reference channel. Check its coupler.")
    levels = levels[:count]
    for side, channels, best in (
        ("TX", bench.tx_channels, levels.max(axis=0)),
        ("RX", bench.profile.rx_channels, levels.max(axis=1)),
    ):
        for channel, level in zip(channels, best, strict=True):
            if level < levels.max() - MAX_IMBALANCE_DB:
                how = "carries nothing" if np.isinf(level) else f"is {levels.max() - level:.0f} dB down"
                step.changes.append(
                    f"{side} {channel} {how}. Check its cable and its attenuator, or take it out of "
                    f"radio.{side.lower()}_channels."
                )
    reached = levels > levels.max(axis=0) - ISOLATION_DB
    if (reached.sum(axis=0) <= 1).all() and (reached.sum(axis=1) <= 1).all():
        order = [bench.rx_channels[rx] for rx in reached.argmax(axis=0)]
        pairs = zip(bench.tx_channels, order, reached.any(axis=0), strict=True)
        step.summary = ", ".join(f"TX {tx} reaches RX {rx}" for tx, rx, heard in pairs if heard) + "."
        if not step.changes and order != list(bench.profile.rx_channels):
            step.changes.append(f"The cables cross. Swap them, or set radio.rx_channels={order}.")
    elif count == 1:
        step.summary = "The TX channels reach the one RX channel."
    return step


def _ramp(bench: Bench, tone_bin: int) -> None:
    """Rise from the least power towards the profile's, by steps that the last peak leaves room for."""
    tones = _tones(bench, [tone_bin + 10 * _TONE_BINS * index for index in range(len(bench.tx_channels))])
    asked = bench.asked
    lowest = (min(bench.gain_range(side)[0], own) for side, own in (("tx", asked.tx_db), ("rx", asked.rx_db)))
    gains = Gains(min(_START_DBFS, asked.level_dbfs), *lowest)
    while True:
        samples = bench.capture(gains, tones)
        room = min(_MAX_STEP_DB, math.floor(_RAMP_PEAK_DBFS - peak_dbfs(samples)))
        below = [key for key in ("level_dbfs", "rx_db", "tx_db") if getattr(gains, key) < getattr(asked, key)]
        if room < 1 or not below:
            break
        gains = replace(gains, **{below[0]: min(getattr(gains, below[0]) + room, getattr(asked, below[0]))})
    bench.safe, bench.coupling_db = gains, float(level_dbfs(samples).max()) - gains.total_db


def _level_changes(level: float) -> list[str]:
    if level > MAX_LEVEL_DBFS:
        return [
            f"The profile's gains would clip the ADC, so the test stayed below them. Add at least "
            f"{level - MAX_LEVEL_DBFS + 6:.0f} dB of attenuation, or use the profile that it wrote."
        ]
    if level < MIN_LEVEL_DBFS:
        return ["The signal is weak. Check the cables and the attenuators, or raise radio.rx_gain_db."]
    return []


def _frequency_changes(bench: Bench) -> list[str]:
    profile, cfo_hz = bench.profile, bench.cfo_hz
    if not profile.two_devices:
        if abs(cfo_hz) <= MAX_OWN_CFO_HZ:
            return []
        return [f"Its TX and RX are {cfo_hz:+,.0f} Hz apart. Check that every unit locks to one reference."]
    trim = clock_settings(profile, bench.plan, cfo_hz, bench.settings).get("suggested_xo_correction")
    if trim:
        bench.found["xo_correction"] = trim
    if abs(cfo_hz) <= bench.plan.experiment.receiver.max_cfo_hz:
        return []
    way_out = f"Set radio.xo_correction={trim}" if trim else "Share a 10 MHz reference"
    return [f"The radios are further apart than a run searches. {way_out}, or raise receiver.max_cfo_hz."]


def _judge_modulator(step: Step, channel: int, spectrum: Real, tone_bin: int, cfo_bin: int) -> None:
    """The transmitter mirrors the tone about its carrier, and the receiver about its own."""
    leakage, *images = (
        float(decibels(spectrum[_around(place)].sum()))
        for place in (cfo_bin, 2 * cfo_bin - tone_bin, -tone_bin)
    )
    step.rows.append({"tx": channel, "leakage_dbc": leakage, "image_db": max(images)})
    if leakage > MAX_LEAKAGE_DBC:
        step.changes.append(
            f"TX {channel} leaks its carrier at {leakage:.0f} dBc. Restart a Pluto, which calibrates it; "
            "on a USRP, set radio.lo_offset_hz or run uhd_cal_tx_dc_offset."
        )
    if max(images) > MAX_IMAGE_DB:
        step.changes.append(
            f"The IQ image of TX {channel}'s tone is at {max(images):.0f} dB. Restart a Pluto, which "
            "calibrates it; on a USRP, run uhd_cal_tx_iq_balance and uhd_cal_rx_iq_balance."
        )


def _tones(bench: Bench, bins: list[int]) -> Complex:
    return np.exp(2j * np.pi * np.outer(bins, np.arange(bench.period)) / bench.period).astype(np.complex64)


def _spectrum(samples: Complex) -> Real:
    """Return the power in each bin, [rx, bin], which adds up to the signal's."""
    window = blackmanharris(samples.shape[1], sym=False)
    return np.abs(scipy.fft.fft(samples * window)) ** 2 / (len(window) * np.sum(window**2))


def _around(place: int) -> np.ndarray:
    return place + np.arange(-_TONE_BINS, _TONE_BINS + 1)

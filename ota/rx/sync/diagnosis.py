"""What was seen instead of a slot, and what to try."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ota.arrays import Complex
from ota.plan.frame import Plan
from ota.rx.sync import survey

CLIPPED_SHARE = 0.002
WEAK_DBFS = -60.0
IMPROPER = 0.3
MAX_SURVEYED_VALUES = 1 << 21

Origin = Literal["radio", "loopback", "recording"]

_REMEDIES = {
    "silent": (
        "Check that the transmitter was on, and that the receiver was running on the right channel.",
        "Check channel.dead_rx and channel.adc_bits.",
    ),
    "weak": (
        "Raise the receive gain, and check the cables and attenuators.",
        "Check channel.tx_gain_db, channel.rx_gain_db and channel.adc_backoff_db.",
    ),
    "dead": ("Check its cable.", "Check channel.dead_rx and channel.rx_gain_db."),
    "clipped": ("Lower the receive gain, or add an attenuator.", "Raise channel.adc_backoff_db."),
    "noise": (
        "Check that the transmitter is on, that both ends use {frequency}, and the cables and gains.",
        "Raise channel.snr_db, and check channel.dead_tx, channel.tx_gain_db, channel.delay_ns and any "
        "channel.event.",
    ),
    "offset": ("Correct the frequency (--center for a recording)", "Lower channel.cfo_hz"),
    "unlike": (
        "Check what sets the DMRS: carrier.cell_id or dmrs.scrambling_ids, dmrs.n_scid, dmrs.type, "
        "the ports, the PRBs and symbols, carrier.first_crb and link.",
        "A signal is there, but its DMRS is not found. Raise channel.snr_db, and check channel.cfo_hz "
        "against receiver.max_cfo_hz, channel.doppler_hz, the delay spread and any channel.interferer.",
    ),
}
"""For each fault, what to do with equipment and what to do on the loopback."""


@dataclass
class Findings:
    """Sentences about some samples, and the measurements that further advice rests on."""

    origin: Origin
    seen: dict[str, str] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)
    band: survey.Band | None = None
    prefix_lag: int | None = None

    def remedy(self, fault: str) -> str:
        return _REMEDIES[fault][self.origin == "loopback"]

    def text(self, headline: str) -> str:
        seen = [f"  {name + ':':<20}{value}" for name, value in self.seen.items()]
        return "\n".join(
            [f"{headline} What was seen:", *seen, "What to try:", *(f"  - {a}" for a in self.advice)]
        )


def diagnose(plan: Plan, samples: Complex, origin: Origin = "radio") -> str:
    """Return a message on samples, [antenna, sample], at the plan's rate, in which no slot was found."""
    findings = examine(samples, plan.ofdm.sample_rate_hz, origin)
    compare_with_plan(findings, plan, samples, plan.ofdm.sample_rate_hz)
    return findings.text("No signal found.")


def hertz(value: float, sign: str = "") -> str:
    scale, unit = next((pair for pair in ((1e6, "MHz"), (1e3, "kHz")) if abs(value) >= pair[0]), (1, "Hz"))
    return f"{value / scale:{sign}.10g} {unit}"


def _roughly(value: float, sign: str = "") -> str:
    return hertz(float(f"{value:.3g}"), sign)


def examine(samples: Complex, rate_hz: float, origin: Origin = "recording") -> Findings:
    """Measure the level, clipping, bandwidth and subcarrier spacing of any signal."""
    findings = Findings(origin)
    seen, advice = findings.seen, findings.advice
    samples = samples[:, : MAX_SURVEYED_VALUES // len(samples)]
    if not np.isfinite(samples).all():
        advice.append("Some samples are NaN or infinite, and count as zero here. Check the sample type.")
        samples = np.nan_to_num(samples, nan=0, posinf=0, neginf=0)
    peak = float(np.abs(samples).max(initial=0))
    if peak < np.finfo(np.float32).tiny:
        seen |= {"level": "every sample is zero", "clipping": "none", "bandwidth": "none"}
        seen["subcarrier spacing"] = "none"
        advice.append(findings.remedy("silent"))
        return findings
    samples = samples / np.float32(peak)
    power = np.mean(np.abs(samples) ** 2, axis=1, dtype=float) * peak**2
    level_db = 10 * np.log10(power.mean())
    seen["level"] = f"{level_db:.1f} dBFS, with peaks of {20 * np.log10(peak):.1f} dBFS"
    if level_db < WEAK_DBFS:
        advice.append(f"The level is low. {findings.remedy('weak')}")
    if dead := np.flatnonzero(power < 1e-3 * power.max()).tolist():
        advice.append(
            f"Antenna {', '.join(map(str, dead))} is over 30 dB below the strongest. "
            + findings.remedy("dead")
        )

    if survey.impropriety(samples) > IMPROPER:
        advice.append(
            "I and Q are not independent and equally strong, as they are in OFDM. "
            "The data may be real-valued, or one of the two may be dead."
        )

    spectrum = survey.power_spectrum(samples)
    tone = survey.strongest_tone(spectrum, rate_hz)
    is_tone = tone is not None and tone[1] > 0.5
    clipped = survey.clipped_share(samples)
    # A tone, too, spends much of its time near its peak.
    is_clipped = clipped > (0.05 if is_tone else max(CLIPPED_SHARE, 2 / samples.shape[1]))
    seen["clipping"] = f"{100 * clipped:.1f}% of the I and Q values" if is_clipped else "none"
    if is_clipped:
        advice.append(f"The signal is clipped. {findings.remedy('clipped')}")

    is_pure_tone = tone is not None and tone[1] > 0.999999
    bands = survey.occupied_bands(spectrum, rate_hz)
    if bands and not is_pure_tone:
        band = findings.band = bands[0]
        seen["bandwidth"] = (
            f"{_roughly(band.width_hz)}, centred at {_roughly(band.center_hz, '+')}, "
            f"{band.above_floor_db:.0f} dB above the floor"
        )
    else:
        seen["bandwidth"] = f"no band stands out of the {hertz(rate_hz)} sampled"
    if tone is not None and tone[1] > 0.1:
        where = _roughly(tone[0], "+") if tone[0] else "0 Hz (DC)"
        seen["tone"] = f"at {where}, with {100 * tone[1]:.0f}% of the power"

    lag = findings.prefix_lag = None if is_pure_tone else survey.prefix_lag(samples, rate_hz)
    if lag is None:
        seen["subcarrier spacing"] = "none is likely: no cyclic prefix shows"
    else:
        spacing = _standard_spacing_khz(lag, rate_hz)
        likeliest = f"{spacing} kHz" if spacing else f"{_roughly(rate_hz / lag)}, which NR does not have"
        seen["subcarrier spacing"] = f"likeliest {likeliest} (the prefix repeats after {lag} samples)"
    return findings


def _standard_spacing_khz(lag: int, rate_hz: float) -> int | None:
    return next(
        (khz for khz in survey.SPACINGS_KHZ if abs(rate_hz / (1000 * khz) - lag) <= max(1.5, lag / 200)), None
    )


def allocated_band_hz(plan: Plan) -> tuple[float, float]:
    """Return the lowest and highest frequency that is sent, from the carrier's centre."""
    spans = [part.subcarriers for slot in plan.slots for grant in slot for part in grant.layout.parts]
    centre = plan.ofdm.subcarriers / 2 + 0.5
    low, high = min(span.start for span in spans), max(span.stop for span in spans)
    return (low - centre) * plan.ofdm.scs_hz, (high - centre) * plan.ofdm.scs_hz


def compare_with_plan(
    findings: Findings, plan: Plan, tuned: Complex, rate_hz: float, offset_hz: float = 0.0
) -> None:
    """Add how the samples differ from the experiment.

    The findings are of samples at `rate_hz`, with the carrier expected at `offset_hz`; `tuned` are the same
    samples at the plan's rate and centre.
    """
    from ota.rx.sync.acquisition import LOCK_SCORE, Acquirer

    ofdm, advice = plan.ofdm, findings.advice
    tuned = np.nan_to_num(tuned[:, : 2 * ofdm.frame_samples], nan=0, posinf=0, neginf=0)
    acquirer = Acquirer(plan)
    found = acquirer.search(tuned) is not None
    findings.seen["best correlation"] = (
        f"a score of {acquirer.best_score:.0f} with the DMRS, where a lock needs {LOCK_SCORE:.0f}"
    )
    if not tuned.any():
        return
    if tuned.shape[1] < ofdm.slot_lengths.min():
        advice.append(
            f"There are {tuned.shape[1]:,} samples, and one slot has {ofdm.slot_lengths.min():,}. "
            "Record more."
        )
        return
    if found:
        advice.append("The DMRS is there, but no whole slot is. Record for longer, and without gaps.")
        return
    if Acquirer(plan).search(tuned.conj()) is not None:
        advice.append(
            "The spectrum is inverted: the conjugate does lock. Swap I and Q at one end, or for a recording "
            "add or remove --conjugate."
        )
        return
    if findings.origin != "loopback":
        advice += _spacing_advice(findings.prefix_lag, plan, rate_hz)
    if findings.band is not None:
        advice += _band_advice(findings, findings.band, plan, offset_hz)
    if findings.band is None and findings.prefix_lag is None:
        remedy = findings.remedy("noise").format(frequency=hertz(plan.experiment.carrier.frequency_hz))
        advice.append(f"This looks like noise or a tone. {remedy}")
        return
    advice.append(findings.remedy("unlike"))
    if acquirer.has_short_dmrs and findings.origin != "loopback":
        advice.append(
            "A DMRS this short may not lock by itself. Send the experiment's own payload, as `ota generate` "
            "writes it, or use more PRBs."
        )
    if findings.origin == "recording":
        advice.append("If these are not known, `ota detect RECORDING --out FOUND.toml` looks for them.")


def _spacing_advice(lag: int | None, plan: Plan, rate_hz: float) -> list[str]:
    ofdm = plan.ofdm
    if lag is None:
        return []
    spacing = _standard_spacing_khz(lag, rate_hz)
    if spacing == ofdm.scs_khz:
        return []
    other_rate = f"the sample rate is about {_roughly(lag * ofdm.scs_hz)} and not {hertz(rate_hz)} (--rate)"
    stretch = lag * ofdm.scs_hz / rate_hz
    if stretch > 1.5 and abs(stretch - round(stretch)) < 0.01:
        other_rate += f", or a raw file holds {stretch:.0f} channels (--channels) or wider samples (--format)"
    if spacing is None:
        return [f"If the spacing is {ofdm.scs_khz} kHz, {other_rate}."]
    return [f"The experiment has {ofdm.scs_khz} kHz. Set carrier.scs_khz = {spacing}, unless {other_rate}."]


def _band_advice(findings: Findings, band: survey.Band, plan: Plan, offset_hz: float) -> list[str]:
    low, high = allocated_band_hz(plan)
    if not 0.85 < band.width_hz / (high - low) < 1.25:
        prbs = round(band.width_hz / (12 * plan.ofdm.scs_hz))
        widths = f"The experiment is {_roughly(high - low)} wide, and the signal about {prbs} PRBs."
        return [] if findings.origin == "loopback" else [f"{widths} Check the PRBs."]
    error_hz, reach_hz = band.center_hz - offset_hz - (low + high) / 2, plan.experiment.receiver.max_cfo_hz
    if abs(error_hz) > reach_hz + plan.ofdm.scs_hz + abs(band.width_hz - (high - low)) / 2:
        return [
            f"The signal is {_roughly(error_hz, '+')} from where it should be, and the search reaches "
            f"{hertz(reach_hz)}. {findings.remedy('offset')}, or raise receiver.max_cfo_hz."
        ]
    return []

"""A run's numbers held against each other. Where they disagree, the likeliest cause is named.

The SINR predicted from the DMRS and the EVM measured on the data are two views of one error. Whatever the
receiver's model leaves out parts them, so this catches faults that nothing looks for by name.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ota.analysis import constellation_fit as fit
from ota.analysis import profiles
from ota.plan.frame import Plan
from ota.results.advice import on_loopback
from ota.results.findings import Doubt
from ota.results.limits import port_name
from ota.results.metrics import sinr_from_evm
from ota.results.tally import Summary
from ota.rx.result import SlotResult

GAP_DB = 2.9
"""Predicted and measured SINR that differ by this much disagree."""
STEADY_GAP_DB, STEADY = 2.0, 1.1
"""The same on real equipment, if the RMS EVM is within this ratio of its median, so that no fade is why."""
SUSPECT_DB = 1.0
"""From this gap on, a cause is named if undoing it closes the gap."""
CEILING_DB = 55
"""Above this SINR, rounding and the estimator's floor set both figures."""
HIDDEN_DB = 1.5
"""An EVM to the nearest point this far under the prediction has lost the errors of its fades."""
MIN_GAIN_DB = 0.25
EXPLAINED = 2.0
"""A hypothesis holds if it leaves at most this many times the predicted error power."""
MIN_SYMBOL_POINTS = 12
MIN_SOUNDED_ELEMENTS = 400
FEW_SLOTS = 1.4
"""An RMS EVM this many times the median comes from a few slots."""
MODULATIONS = {1: "pi/2-BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM", 10: "1024QAM"}
UNBIASED_ESTIMATORS, UNBIASED_EQUALIZERS = ("joint", "despread", "ls"), ("mmse", "zf", "irc")
"""A gain or a turn in the constellation of any other block may be that block's own."""
OF_DATA = ["evm_percent", "measured_sinr_db"]
SHARED_SETTINGS = "carrier.phase_compensation, carrier.frequency_hz, dmrs.power_db and the UE's mcs"


def find_doubts(plan: Plan, summary: Summary, kept: Sequence[SlotResult]) -> list[Doubt]:
    """Check a summary. `kept` are some slots with their detail; without any, fewer causes are told apart."""
    ports = [
        _Port(plan, summary, kept, index)
        for index, port in enumerate(summary["ports"])
        if port["sinr_db"] is not None and port["measured_sinr_db"] is not None
    ]
    doubts = [] if ports else [_sounded_gain(plan, kept)]
    for ue in plan.received_ues:
        if own := [port for port in ports if port.row["ue"] == ue.index]:
            worst = max(own, key=lambda port: abs(port.gap_db))
            doubts.append(worst.disagreement())
    if summary["evm_reference"] != "sent" and not any(
        doubt and "evm_percent" in doubt.metrics for doubt in doubts
    ):
        doubts.append(next(filter(None, (port.saturation() for port in ports)), None))
    doubts.append(_under_the_noise(summary))
    first_of_kind = {doubt.kind: doubt for doubt in reversed(doubts) if doubt}
    return [doubt for doubt in doubts if doubt and first_of_kind[doubt.kind] is doubt]


def _both_ends_ours(summary: Summary) -> bool:
    return on_loopback(summary) and summary["radio"] != "recording"


def _under_the_noise(summary: Summary) -> Doubt | None:
    """Below 0 dB the estimate can collapse in some slots, and the other checks go blind."""
    rms, median = summary["evm_percent"], summary["evm_median_percent"]
    if rms is None or median is None or median < 100:
        return None
    if rms >= FEW_SLOTS * median:
        text = f"a few slots set the RMS figures: EVM is {rms:.0f}%, and its median {median:.0f}%"
        metrics = [*OF_DATA, "sinr_db"]
    elif _both_ends_ours(summary):
        return None
    else:
        text, metrics = "a gain step or a wrong setting could spoil the power and the CFO unseen", []
    message = f"The signal lies under the noise, where {text}. Raise the SNR."
    return Doubt(kind="weak", metrics=[*metrics, "power_db", "cfo_hz"], message=message)


def _dmrs_power(plan: Plan, ue: int, gain_db: float, exact: bool) -> Doubt:
    """The data is `gain_db` stronger than the DMRS says."""
    assumed_db = 20 * math.log10(plan.ues[ue].dmrs_amplitude)
    found = f"{assumed_db - gain_db:z.1f}"
    key = "dmrs.power_db" + f" (ue.{ue}.dmrs.power_db)" * (len(plan.ues) > 1)
    text = (
        f"The DMRS is {'' if exact else 'about '}{found} dB above the data, where {assumed_db:z.1f} dB is "
        f"assumed, so EVM, SINR and power are wrong. Set {key} = {found}."
    )
    return Doubt(kind="dmrs-power", metrics=[*OF_DATA, "sinr_db", "power_db", "nmse_db"], message=text)


def _sounded_gain(plan: Plan, kept: Sequence[SlotResult]) -> Doubt | None:
    """With no equalizer, the data's power is held against the sum of the ports' channels and the noise."""
    gains_db = []
    for result in kept:
        grants, detail = plan.slots[result.slot], result.detail
        # Only there do the same layers share every data element.
        alike = all(grant.layout.parts == grants[0].layout.parts for grant in grants)
        if detail is None or not alike or plan.experiment.receiver.ue is not None:
            continue
        elements = grants[0].layout.codewords[0].elements
        channel = np.nansum(profiles.frequency_response(detail.h), axis=0)[
            elements % plan.ofdm.subcarriers
        ].mean()
        data, noise = detail.grid_power.take(elements).mean(), detail.noise_power.mean()
        if len(elements) >= MIN_SOUNDED_ELEMENTS and channel > 10 * noise:
            gains_db.append(10 * math.log10(max(data - noise, noise) / channel))
    gain_db = float(np.median(gains_db or 0))
    return _dmrs_power(plan, grants[0].ue.index, gain_db, exact=False) if abs(gain_db) > SUSPECT_DB else None


def sinr_gap_db(predicted_db: float, measured_db: float) -> float:
    """Return how much worse the data is than predicted."""
    return min(predicted_db, CEILING_DB) - min(measured_db, CEILING_DB)


@dataclass
class _Port:
    plan: Plan
    summary: Summary
    kept: Sequence[SlotResult]
    index: int

    def __post_init__(self) -> None:
        self.row = self.summary["ports"][self.index]
        self.name = port_name(self.summary, self.row)
        self.gap_db = sinr_gap_db(self.row["sinr_db"], self.row["measured_sinr_db"])
        self.is_ours = self.summary["evm_reference"] == "sent"
        estimator, equalizer = self.summary["estimator"], self.summary["equalizer"]
        self.other_blocks = estimator not in ("joint", "ideal") or equalizer not in UNBIASED_EQUALIZERS
        self.both_ends_ours = _both_ends_ours(self.summary)

    @cached_property
    def order(self) -> int:
        return max(
            codeword.transport.modulation_order
            for grants in self.plan.slots
            for grant in grants
            for codeword in grant.layout.codewords
            if grant.ue.index == self.row["ue"] and self.row["layer"] in codeword.layers
        )

    @cached_property
    def points(self) -> list[fit.Points]:
        """Of the typical slots, so that a burst in one does not hide what spoils them all."""
        points = fit.points_of(self.plan, self.kept, self.index)
        errors = [each.noise + fit.error_power(each.values, each.order) for each in points]
        most = EXPLAINED * np.median(errors or 0)
        return [each for each, error in zip(points, errors, strict=True) if error <= most]

    @property
    def saturates(self) -> bool:
        at_ceiling = self.row["evm_percent"] / 100 > fit.SATURATION * fit.half_spacing(self.order)
        return not self.is_ours and (at_ceiling or self.gap_db < -HIDDEN_DB)

    def saturation(self) -> Doubt | None:
        if not self.saturates:
            return None
        predicted = 100 * 10 ** (-self.row["sinr_db"] / 20)
        text = (
            f"The EVM of {self.name}, {self.row['evm_percent']:.1f}%, reads too low: it is taken to the "
            f"nearest {MODULATIONS[self.order]} point, which with such errors is often not the one sent."
            + f" The predicted SINR means {predicted:.1f}%." * (self.gap_db < 0)
            + " Use a lower modulation, or send the payload of `ota generate`, whose symbols are known."
        )
        return Doubt(kind="nearest-point", metrics=OF_DATA, message=text)

    def disagreement(self) -> Doubt | None:
        if self._can_fit:
            values, noise, error = self._pooled
            suspect = abs(self.gap_db) >= SUSPECT_DB or self.saturates or error > EXPLAINED * noise
            # At a low SINR a wrong gain hardly adds to the error, and shows in the power alone.
            gain_db = 20 * math.log10(fit.gain_from_power(values, noise)[0])
            if (suspect or abs(gain_db) > SUSPECT_DB) and (doubt := self._wrong_gain()):
                return doubt
            if suspect and (doubt := self._wrong_modulation() or self._turning()):
                return doubt
        if abs(self.gap_db) < self._allowed_gap_db or (self.gap_db < 0 and not self.is_ours):
            return None
        return Doubt(kind="sinr", metrics=["sinr_db"], message=f"{self._figures} {self._likeliest_cause()}")

    @property
    def _allowed_gap_db(self) -> float:
        is_steady = self.summary["evm_percent"] < STEADY * self.summary["evm_median_percent"]
        return STEADY_GAP_DB if is_steady and self.gap_db > 0 and not self.both_ends_ours else GAP_DB

    @property
    def _can_fit(self) -> bool:
        summary = self.summary
        unbiased = summary["estimator"] in UNBIASED_ESTIMATORS and summary["equalizer"] in UNBIASED_EQUALIZERS
        return unbiased and not self.both_ends_ours and bool(self.points)

    @property
    def _figures(self) -> str:
        return (
            f"The predicted SINR of {self.name} is {self.row['sinr_db']:.1f} dB, and its EVM shows "
            f"{self.row['measured_sinr_db']:.1f} dB."
        )

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, float, float]:
        """All kept points, their predicted error power, and that to the nearest point."""
        values = np.concatenate([each.values.ravel() for each in self.points])
        noise = max(float(np.mean([each.noise for each in self.points])), 10 ** (-CEILING_DB / 10))
        return values, noise, fit.error_power(values, self.order)

    def _explains(self, error: float, order: int) -> bool:
        """Whether what a hypothesis leaves is about what was predicted, or next to nothing of the error."""
        _, noise, before = self._pooled
        return (
            fit.is_resolved(error, order)
            and error < 0.85 * before
            and error < max(EXPLAINED * noise, before / 8)
        )

    def _wrong_gain(self) -> Doubt | None:
        """A DMRS at another power scales the estimate, and so the whole constellation."""
        values, noise, _ = self._pooled
        gain, spread_db = fit.gain_from_power(values, noise)
        fitted = abs(fit.fit_gain(values, self.order, gain * np.linspace(0.9, 1.1, 41).astype(complex)))
        if self._explains(fit.error_power(values / fitted, self.order), self.order) and abs(
            20 * math.log10(fitted / gain)
        ) < max(4 * spread_db, MIN_GAIN_DB):
            gain, spread_db = fitted, 0
        elif self.is_ours:
            if (
                abs(sinr_gap_db(-10 * math.log10((gain - 1) ** 2 + noise), self.row["measured_sinr_db"]))
                > 0.5
            ):
                return None
        elif gain > 1 and fit.is_resolved(noise / gain**2, self.order):
            return None  # The points should have shown. More power than predicted is interference as well.
        elif abs(gain**2 - 1) < noise:
            return None  # In fading, the points that were kept may miss the nulls that set the noise.
        gain_db = 20 * math.log10(gain)
        if abs(gain_db) < max(MIN_GAIN_DB, 4 * spread_db, SUSPECT_DB * (spread_db > 0)):
            return None
        return _dmrs_power(self.plan, self.row["ue"], gain_db, exact=spread_db == 0)

    def _wrong_modulation(self) -> Doubt | None:
        for order in () if self.is_ours else (2, 4, 6, 8):
            if order != self.order and self._explains(fit.error_power(self._pooled[0], order), order):
                if order > self.order and self.gap_db < GAP_DB:
                    continue  # A denser constellation is nearer to any noise.
                text = (
                    f"The data of {self.name} is {MODULATIONS[order]}, and the experiment says "
                    f"{MODULATIONS[self.order]}. Check ue.{self.row['ue']}.mcs and mcs_table."
                )
                return Doubt(kind="modulation", metrics=OF_DATA, message=text)
        return None

    @cached_property
    def _symbol_steps(self) -> np.ndarray | None:
        """exp(4j * the turn from each symbol to the next), if a gain for each symbol explains the error."""
        enough = all(each.values.size >= MIN_SYMBOL_POINTS * len(set(each.symbols)) for each in self.points)
        fits = [fit.symbol_gains(each) for each in self.points] if enough and self.gap_db > 0 else []
        error = float(np.mean([error for _, _, error in fits])) if fits else math.inf
        if not (self._explains(error, self.order) and error < self._pooled[2] / 1.5):
            return None
        steps = [np.exp(4j * np.diff(np.angle(gains))[np.diff(symbols) == 1]) for symbols, gains, _ in fits]
        return np.concatenate(steps) if sum(map(len, steps)) > 1 else None

    def _turning(self) -> Doubt | None:
        """Compensation for another frequency (TS 38.211 5.4) turns each symbol by one more step."""
        if self._symbol_steps is None:
            return None
        step = np.angle(self._symbol_steps.mean())
        if abs(step) < 3 * np.median(np.abs(np.angle(self._symbol_steps * np.exp(-1j * step)))):
            return None
        carrier = self.plan.experiment.carrier
        way_out = (
            f"If it does not compensate, set carrier.phase_compensation = false; otherwise set "
            f"carrier.frequency_hz, now {carrier.frequency_hz:.10g}, to its exact frequency."
            if carrier.phase_compensation
            else "Set carrier.phase_compensation = true, and carrier.frequency_hz to its exact frequency."
        )
        text = (
            "The constellation turns by the same angle from each symbol to the next, so the phase "
            f"compensation is not the transmitter's, and EVM, SINR and the CFO are wrong. {way_out}"
        )
        return Doubt(kind="phase-compensation", metrics=[*OF_DATA, "sinr_db", "cfo_hz"], message=text)

    def _likeliest_cause(self) -> str:
        summary, loopback = self.summary, self.both_ends_ours
        if self.other_blocks:
            return (
                f"The prediction rests on the noise and error that {summary['estimator']} and "
                f"{summary['equalizer']} report, and these are not what the data meets. Go by the EVM."
            )
        median_db = sinr_from_evm(summary["evm_median_percent"]) or 0
        if (
            summary["evm_percent"] > FEW_SLOTS * summary["evm_median_percent"]
            and median_db > self.row["sinr_db"] - GAP_DB
        ):
            return (
                "A few slots, hit by a burst or a deep fade, set the RMS figures: the median EVM is "
                f"{summary['evm_median_percent']:.2f}%."
            )
        if self.gap_db < 0:
            return "The DMRS is disturbed more than the data, as by a spur, an echo or another cell's DMRS."
        moving = (
            f"Doppler or phase noise{' (channel.doppler_hz, channel.phase_noise_hz)' * loopback}, "
            "against which a higher dmrs.additional_position or PTRS helps"
        )
        settings = f" Check also that {SHARED_SETTINGS} are the transmitter's." * (not loopback)
        if self.saturates and self.gap_db > GAP_DB:
            return (
                f"The DMRS is clean and the data is no {MODULATIONS[self.order]}. Likeliest is a setting: "
                f"check that {SHARED_SETTINGS} are the transmitter's."
            )
        if self.points and self._symbol_steps is not None:
            return f"Phase and gain move between the DMRS symbols: {moving}.{settings}"
        return (
            f"The data meets what the DMRS does not. Likeliest is {moving}; next, interference or distortion "
            f"on the data symbols alone.{settings}"
        )

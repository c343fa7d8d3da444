"""What a measurement adds to a summary: figures, verdicts, and how far they can be trusted."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ota.analysis.transmitter import coherence, figures
from ota.analysis.transmitter.analyzer import Analyzer
from ota.analysis.transmitter.conformance import LOWER_LIMITS, conformance, device_class
from ota.analysis.transmitter.figures import Entry
from ota.analysis.transmitter.names import layer_names
from ota.analysis.transmitter.reference import half_distance
from ota.results.metrics import METRICS

NOT_CERTIFIED = (
    "Every figure includes the faults of the recorder and its cables: this is no certified instrument. "
    "Noise floors come from the quietest part of the band, which holds the transmitter's noise too."
)
NEAR_FLOOR_DB = 3
"""Noise is then half of what was measured."""
MAX_TRUSTED_ERROR = 0.55
"""Of half the distance between points. Beyond it, wrong decisions lower the EVM by more than 3%."""
CLOCK_SHARE = 0.3
"""Of the EVM. A clock offset that causes this much raises it by 5%."""
ENVELOPE_OVERSAMPLING = 3
"""Times the allocation's width, which holds third-order products and comes near the true peaks."""


def findings(analyzer: Analyzer, run: Mapping[str, Any]) -> Entry:
    """`run` is the summary of the receiver that found the slots."""
    with np.errstate(divide="ignore", invalid="ignore"):
        chains = figures.chain_figures(analyzer)
        layers = figures.layer_figures(analyzer, chains)
        virtual = any(label.startswith("virtual array") for label in run["labels"])
        pairs = None if virtual else figures.coherence_figures(analyzer)
        rows = conformance(analyzer, layers, chains, pairs)
    if virtual:
        rows = [row for row in rows if row["quantity"] != "time_alignment_ns"]
    ours, experiment = analyzer.our_slots, analyzer.plan.experiment
    measurement = {
        "slots": analyzer.slots,
        "evm_reference": "sent" if ours == analyzer.slots else "mixed" if ours else "nearest",
        "sample_rate_hz": analyzer.rate_hz,
        "channel_hz": analyzer.channel.hertz,
        "adjacent_hz": analyzer.channel.adjacent_hz,
        "evm_window_ns": 1e6
        * analyzer.channel.evm_window
        / analyzer.channel.fft_size
        / experiment.carrier.scs_khz,
        "device_class": device_class(experiment),
        "output_power_dbm": experiment.transmitter.output_power_dbm,
        "notes": [*_band_notes(analyzer, chains), *_scope_notes(analyzer, pairs, virtual), NOT_CERTIFIED],
    }
    warnings = [*_wiring_warnings(analyzer, layers, run), *_doubts(analyzer, layers, rows, run["clock_ppm"])]
    if pairs and analyzer.coherence.would_drift_apart:
        warnings.append(
            f"Antennas that stayed coherent for these {pairs['observed_ms']:.3g} ms would not for 20 ms, if "
            "they drift on as they did. Record for longer before you choose a codebook."
        )
    found = {"transmitter": layers, "chains": chains, "coherence": pairs, "conformance": rows}
    return figures.plain(found | {"measurement": measurement | {"warnings": warnings}, "warnings": warnings})


def _band_notes(analyzer: Analyzer, chains: list[Entry]) -> Iterator[str]:
    channel, ofdm = analyzer.channel, analyzer.plan.ofdm
    have = f"the recording has {analyzer.rate_hz / 1e6:g}"

    def needs(reach_hz: float) -> str:
        return f"{np.ceil(analyzer.spectrum.rate_for(reach_hz) / 1e5) / 10:g} MS/s"

    if np.isnan(chains[0]["occupied_bandwidth_hz"]):
        yield f"Occupied bandwidth needs a sample rate of {needs(channel.hertz / 2)}; {have}."
    wanted = {"aclr_db": (1, "ACLR")}
    if analyzer.plan.experiment.link == "downlink":
        wanted["second_aclr_db"] = 2, "ACLR in the second channel"
    for key, (steps, name) in wanted.items():
        if np.isnan(chains[0][key]).any():
            reach_hz = steps * channel.hertz + channel.adjacent_hz / 2
            size = 2 ** np.ceil(np.log2(2 * reach_hz / ofdm.scs_hz))
            yield (
                f"{name} needs a sample rate of {needs(reach_hz)}; {have}. "
                f"For a radio, set carrier.sample_rate_hz = {size * ofdm.scs_hz / 1e6:g}e6."
            )
    reach_hz = ENVELOPE_OVERSAMPLING * ofdm.subcarriers * ofdm.scs_hz / 2
    if analyzer.spectrum.rate_for(reach_hz) > analyzer.rate_hz:
        yield (
            f"PAPR, AM/AM and AM/PM need {needs(reach_hz)} to catch the peaks between samples and the "
            f"distortion beside the carrier; {have}, so they may read low."
        )


def _scope_notes(analyzer: Analyzer, pairs: Entry | None, virtual: bool) -> Iterator[str]:
    wiring, channel = analyzer.wiring, analyzer.channel
    if (measured_ms := 1e3 * analyzer.slots * analyzer.slot_s) < 9.999:
        yield f"The standard averages over 10 ms of slots, and only {measured_ms:g} ms were found."
    if analyzer.our_slots == 0:
        yield "The payload is not ours: EVM is against the nearest point, and there is no AM/AM or AM/PM."
    if virtual:
        yield "A virtual array sends its antennas in turn, so it shows no time alignment or coherence."
    if wiring.channels is None:
        yield "The channels hold fixed mixtures of the antennas, which were separated before measuring."
    if pairs and pairs["observed_ms"] < 999 * coherence.WINDOW_S:
        yield (
            f"Coherence was watched for {pairs['observed_ms']:.3g} ms without a break, and 6.4D.4 asks for "
            "20. A longer recording may show less of it."
        )
    if pairs and analyzer.plan.antennas > len(pairs["antennas"]):
        yield "No codebook is named, since some antennas were silent or not recorded. Send a layer on each."
    if analyzer.modulator.centre_is_busy.any() and analyzer.plan.experiment.link == "downlink":
        yield "A signal that is not in the experiment lies on the centre subcarrier, and hides any leakage."
    if channel.is_fr2:
        yield "The limits are those of FR1, and this carrier is in FR2."
    if not channel.is_standard:
        yield f"No channel has this many PRBs, so one of {channel.hertz / 1e6:.4g} MHz was assumed."


def _wiring_warnings(analyzer: Analyzer, layers: list[Entry], run: Mapping[str, Any]) -> Iterator[str]:
    wiring, plan = analyzer.wiring, analyzer.plan
    if "simulated" in run["labels"] and plan.experiment.channel.model != "AWGN":
        yield (
            f"The simulated {plan.experiment.channel.model} channel counts as the transmitter's fault. "
            "For a cable, set channel.model = AWGN."
        )
    if wiring.antennas is None:
        yield (
            "The channels do not each hold one antenna, as cables would. EVM and flatness include the path "
            "between; IQ image, AM/AM, time alignment and coherence cannot be measured."
        )
    if analyzer.demodulator.share < 1:
        yield (
            "The channels are too few to separate the layers, so only each chain has an EVM, and it has no "
            "verdict. Record every connector."
        )
    elif absent := [
        name
        for name, layer in zip(layer_names(layers), layers, strict=True)
        if np.isnan(layer["evm_percent"])
    ]:
        yield f"No recorded channel holds {', '.join(absent)}. Check the cables and the experiment."


def _doubts(
    analyzer: Analyzer, layers: list[Entry], rows: list[Entry], clock_ppm: float | None
) -> Iterator[str]:
    orders = {name: np.array(order) for order, name in figures.MODULATIONS.items()}
    doubtful = [
        name
        for name, layer in zip(layer_names(layers), layers, strict=True)
        if layer["evm_percent"] > 100 * MAX_TRUSTED_ERROR * half_distance(orders[layer["modulation"]])
    ]
    if doubtful and analyzer.our_slots < analyzer.slots:
        yield (
            f"The nearest point is often the wrong one on {', '.join(doubtful)}: the true EVM is higher, "
            "and the IQ image may be too. Send our payload, or a lower modulation."
        )
    if unsettled := analyzer.demodulator.unsettled_slots:
        yield f"Timing or frequency did not settle in {unsettled} slots, so their figures may be wrong."
    # A clock offset turns subcarrier f by 2 pi f t offset, with f and t spread evenly about their means.
    width_hz = np.isfinite(analyzer.evm.response_db).sum(axis=1).max() * analyzer.plan.ofdm.scs_hz
    caused = 100 * 2 * np.pi * width_hz * analyzer.slot_s / 12 * abs(clock_ppm or 0) * 1e-6
    if any(caused > CLOCK_SHARE * layer["evm_percent"] for layer in layers):
        yield (
            f"The sample clocks differ by {clock_ppm:+.2f} ppm, which alone causes {caused:.2f}% of EVM: "
            "the standard's method does not track it. Give the recorder the transmitter's reference."
        )
    for row in rows:
        value, floor, metric = row["value"], row["noise_floor"], METRICS[row["quantity"]]
        if row["quantity"] in LOWER_LIMITS:
            near = floor - value < NEAR_FLOOR_DB
        elif row["limit"] < 0:
            near = value - floor < NEAR_FLOOR_DB
        else:
            near = value < floor * 10 ** (NEAR_FLOOR_DB / 20)
        if near and not row["passed"]:
            yield (
                f"{metric.label} fails, but noise alone would read {floor:{metric.form}} {metric.unit}, "
                "and that may be the recorder's. Record at a higher level."
            )

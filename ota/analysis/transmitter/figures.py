"""An analyzer's sums as the figures of a summary. What was not measured is NaN."""

from typing import Any

import numpy as np

from ota.analysis.transmitter import coherence
from ota.analysis.transmitter.analyzer import Analyzer
from ota.analysis.transmitter.spectrum import OCCUPIED_SHARE
from ota.arrays import Real

Entry = dict[str, Any]
MODULATIONS = {1: "pi/2-BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM", 10: "1024QAM"}


def decibels(power: Real) -> Real:
    return 10 * np.log10(np.maximum(power, 1e-30))


def chain_figures(analyzer: Analyzer) -> list[Entry]:
    wiring, modulator, channel = analyzer.wiring, analyzer.modulator, analyzer.channel
    frequencies_hz, delays_s, powers = analyzer.means
    (image, quadrature), floors = modulator.image(), modulator.noise_floors()
    # A base station also sends what the experiment does not list. For a UE, the reading is an upper bound.
    hidden = modulator.centre_is_busy & (analyzer.plan.experiment.link == "downlink")
    unknown = [None] * len(powers)
    figures = {
        "antenna": unknown if wiring.antennas is None else wiring.antennas,
        "channel": unknown if wiring.channels is None else wiring.channels,
        "power_db": decibels(powers),
        "evm_percent": modulator.evm_percent,
        "frequency_error_hz": frequencies_hz,
        "worst_frequency_error_hz": analyzer.worst_frequency_hz,
        "delay_ns": 1e9 * (delays_s - delays_s[0]) * (np.nan if wiring.antennas is None else 1),
        "carrier_leakage_dbc": np.where(hidden, np.nan, decibels(modulator.leakage)),
        "iq_image_db": decibels(image),
        "iq_gain_db": 2 * decibels(np.abs(quadrature)),
        "iq_phase_deg": np.angle(quadrature, deg=True),
        "emission_db": decibels(modulator.emission),
        "occupied_bandwidth_hz": analyzer.spectrum.occupied_hz(channel),
        "aclr_db": decibels(analyzer.spectrum.aclr(channel)),
        "second_aclr_db": decibels(analyzer.spectrum.aclr(channel, 2)),
        "papr_db": [each.papr_db if each.samples else np.nan for each in analyzer.envelopes],
    }
    span_hz = min(2 * channel.hertz, analyzer.rate_hz)
    widened_hz = span_hz - (1 - OCCUPIED_SHARE) / floors["density"]
    noise = {
        "frequency_error_hz": floors["hertz"] / np.sqrt(analyzer.slots),
        "worst_frequency_error_hz": floors["hertz"] / np.sqrt(analyzer.plan.ofdm.slots_per_subframe),
        "delay_ns": 1e9 * floors["seconds"] * np.sqrt(2 / analyzer.slots),
        "carrier_leakage_dbc": decibels(floors["leakage"]),
        "iq_image_db": decibels(floors["image"]),
        "emission_db": decibels(floors["emission"]),
        "aclr_db": -decibels(floors["density"] * channel.adjacent_hz),
        "occupied_bandwidth_hz": np.where(widened_hz > 0, widened_hz, np.nan),
        "flatness_db": floors["ripple_db"],
        "relative_phase_deg": 2 * np.degrees(floors["radians"]),
        "relative_power_db": 2 * 8.686 * floors["radians"],
    }
    return [own | {"noise_floor": floor} for own, floor in zip(_rows(figures), _rows(noise), strict=True)]


def layer_figures(analyzer: Analyzer, chains: list[Entry]) -> list[Entry]:
    """A figure that belongs to a chain is that of the worst chain which carries the layer."""
    plan, evm, entries = analyzer.plan, analyzer.evm, []
    (hertz, seconds), responses = evm.offsets, evm.response_db
    noise_percent = evm.noise_percent(analyzer.modulator.noise)
    for layer in plan.received_layers:
        index, ue = plan.layers.index(layer), plan.ues[layer.ue]
        own = [chain for chain, has in zip(chains, analyzer.wiring.carried[:, index], strict=True) if has]
        own = own or [dict.fromkeys(chains[0], np.nan) | {"noise_floor": {}}]
        fastest = max(own, key=lambda chain: abs(chain["frequency_error_hz"]))
        leakiest = max(own, key=lambda chain: chain["carrier_leakage_dbc"])
        imaged = max(own, key=lambda chain: chain["iq_image_db"])
        widest = min(own, key=lambda chain: np.fmin.reduce(np.ravel(chain["aclr_db"])))
        low, high = evm.ends_percent[:, index]
        mixed = analyzer.wiring.antennas is None
        worst = {
            "frequency_error_hz": fastest,
            "carrier_leakage_dbc": leakiest,
            "iq_image_db": imaged,
            "aclr_db": widest,
            "flatness_db": own[0],
            "delay_ns": own[0],
        }
        floors = {key: chain["noise_floor"].get(key, np.nan) for key, chain in worst.items()}
        floors["dmrs_evm_percent"] = noise_percent[index] / ue.dmrs_amplitude
        entries.append(
            {
                "ue": layer.ue,
                "layer": layer.layer,
                "port": layer.port,
                "modulation": MODULATIONS[ue.schemes[min(layer.codeword, len(ue.schemes) - 1)][0]],
                "evm_percent": max(low, high),
                "evm_low_percent": low,
                "evm_high_percent": high,
                "dmrs_evm_percent": evm.dmrs_percent[index],
                "frequency_error_hz": fastest["frequency_error_hz"] + np.nan_to_num(hertz[index]),
                "carrier_leakage_dbc": leakiest["carrier_leakage_dbc"],
                **{key: imaged[key] for key in ("iq_image_db", "iq_gain_db", "iq_phase_deg")},
                "flatness_db": ripple_db(responses[index]),
                "aclr_db": widest["aclr_db"],
                "delay_ns": 1e9 * seconds[index] if mixed else np.mean([chain["delay_ns"] for chain in own]),
                "noise_floor": {"evm_percent": noise_percent[index], **floors},
            }
        )
    first_ns = next((entry["delay_ns"] for entry in entries if np.isfinite(entry["delay_ns"])), 0)
    return [entry | {"delay_ns": entry["delay_ns"] - first_ns} for entry in entries]


def ripple_db(levels_db: Real) -> float:
    return float(np.fmax.reduce(levels_db, initial=np.nan) - np.fmin.reduce(levels_db, initial=np.nan))


def coherence_figures(analyzer: Analyzer) -> Entry | None:
    """Return None unless two antennas were recorded for more than a slot.

    One that is on several channels is taken from the first.
    """
    antennas, meter, plan = analyzer.wiring.antennas, analyzer.coherence, analyzer.plan
    if antennas is None or len(set(antennas)) < 2 or not meter.observed_s:
        return None
    antennas, chains = np.unique(antennas, return_index=True)
    pairs = np.ix_(chains, chains)
    whole = plan.experiment.link == "uplink" and len(plan.ues) == 1 and len(antennas) == plan.antennas
    codebooks = coherence.supported_codebooks(meter.coherent[pairs]) if whole else []
    better = coherence.better_numbering(meter.coherent[pairs]) if whole else None
    return {
        "antennas": antennas,
        "observed_ms": 1e3 * min(meter.observed_s, coherence.WINDOW_S),
        "phase_deg": meter.phase_deg[pairs],
        "power_db": meter.power_db[pairs],
        "groups": [antennas[group] for group in coherence.coherent_groups(meter.coherent[pairs])],
        "codebook": codebooks[0] if codebooks else None,
        "codebooks": codebooks,
        "renumbered": better and {"codebook": better[0], "antennas": better[1]},
    }


def plain(value: Any) -> Any:
    """Return JSON's own types, with None for NaN, and for a list of nothing else."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        items = [plain(item) for item in value]
        return None if items and all(item is None for item in items) else items
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _rows(columns: dict[str, Any]) -> list[Entry]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

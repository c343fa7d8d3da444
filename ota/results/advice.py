"""The likely causes of missed limits, and what to try: keys of [channel] on the loopback, else the bench."""

from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from ota.experiment.schema import Experiment
from ota.results.limits import Summary, Verdict, count_of, judge, port_name

QUALITY = {"evm_percent", "sinr_db", "nmse_db", "bler"}
STANDS_OUT_DB = 3
"""A port this far behind the median of the others has a trouble of its own."""
POOR_SEPARATION_DB = 5
"""An SINR this far below the SNR at one antenna is lost in the equalizer."""


class Remedy(NamedTuple):
    loopback: str
    bench: str


REMEDIES = {
    "ports": Remedy(
        "Look at channel.swap_tx, channel.swap_rx, channel.dead_tx and channel.dead_rx.",
        "Check the cables and chains that the port check names.",
    ),
    "stream": Remedy(
        "Raise channel.snr_db, or channel.rx_antennas against deep fades.",
        "Lower the sample rate or the host's load if samples were dropped, use manual gain, and check that "
        "the transmitter runs throughout and that the band is free.",
    ),
    "one-port": Remedy(
        "Look at channel.tx_gain_db, channel.rx_gain_db and the channel.trp_ keys.",
        "Check that port's cable, attenuator and gain. Exchange two cables to see which end it follows.",
    ),
    "separation": Remedy(
        "Raise channel.rx_antennas, lower channel.correlation, or send fewer layers.",
        "Move the antennas apart, add receive antennas, or send fewer layers.",
    ),
    "noise": Remedy(
        "Raise channel.snr_db, or take out a distortion.",
        "Take 3 dB of attenuation out. If that helps it is noise; if not, it is distortion or interference, "
        "so lower the transmit level or move to a free band.",
    ),
    "power": Remedy(
        "Look at channel.tx_gain_db and channel.rx_gain_db.", "Check the gains, attenuators and cables."
    ),
    "offset": Remedy(
        "Look at channel.cfo_hz.", "Give both ends one reference clock, or run `ota calibrate` on the radio."
    ),
}


def verdict_keys(experiment: Experiment, summary: Summary) -> dict[str, list[str]]:
    """Return the summary's `limits_missed` and `advice`."""
    missed = [verdict for verdict in judge(experiment.limits, summary) if not verdict.passed]
    advice = [f"Likely cause: {text}" for text in _causes(missed, summary)] if missed else []
    if (
        advice
        and on_loopback(summary)
        and (keys := experiment.channel.model_dump(mode="json", exclude_defaults=True))
    ):
        advice.append(
            f"This run's [channel] sets {', '.join(f'{key} = {value}' for key, value in keys.items())}."
        )
    return {"limits_missed": [verdict.message for verdict in missed], "advice": advice}


def on_loopback(summary: Summary) -> bool:
    return "simulated" in summary["labels"]


def _causes(missed: list[Verdict], summary: Summary) -> Iterator[str]:
    def cause(text: str, remedy: str) -> str:
        return f"{text} {REMEDIES[remedy].loopback if on_loopback(summary) else REMEDIES[remedy].bench}"

    if not summary["slots_received"]:
        return  # The run's error says what the samples held.
    metrics = {metric for verdict in missed for metric in verdict.metrics}
    poor, doubts = bool(metrics & QUALITY), summary["doubts"] or []
    if poor or metrics & {"power_db", "cfo_hz"} or any("doubts" in verdict.message for verdict in missed):
        yield from (doubt["message"] for doubt in doubts)
    faults = list(dict.fromkeys(fault["kind"] for fault in summary["port_faults"] or ()))
    if faults and metrics & {*QUALITY, "port_faults", "power_db"}:
        yield cause(f"The port check found: {', '.join(faults)}.", "ports")
    if summary["events"] and metrics & {*QUALITY, "events", "slots_lost", "slots_received"}:
        count, first = count_of(summary, "events"), summary["events"][0]["message"]
        yield cause(first if count == 1 else f"{count} events in the stream. The first: {first}", "stream")
    elif metrics & {"slots_lost", "slots_received"}:
        if summary["slots_lost"]:
            yield cause(f"The receiver did not find {summary['slots_lost']} scheduled slots.", "stream")
        else:
            yield "The run is too short. Raise --slots, or record for longer."
    if "cfo_hz" in metrics and not any("cfo_hz" in doubt["metrics"] for doubt in doubts):
        yield cause(f"The two ends' oscillators are {abs(summary['cfo_hz']):,.0f} Hz apart.", "offset")
    explained = summary["events"] or {"dead-tx", "dead-path", "missing-port", "wrong-layer"} & set(faults)
    if poor and not explained and all(doubt["kind"] == "nearest-point" for doubt in doubts):
        only_baseline = all(verdict.name == "baseline_db" for verdict in missed if verdict.metrics)
        yield cause(*(_change_since_baseline(metrics) if only_baseline else _poor_signal(summary)))
        if "bler" in metrics:
            yield _failing_blocks(summary)
    elif "power_db" in metrics and not faults:
        powers = [port["power_db"] for port in summary["ports"] if port["power_db"] is not None]
        yield cause(f"The ports arrive at {min(powers):.1f} to {max(powers):.1f} dB.", "power")


def _poor_signal(summary: Summary) -> tuple[str, str]:
    """Return what holds the SINR down, and the name of its remedy."""
    ports = [port for port in summary["ports"] if None not in (port["sinr_db"], port["power_db"])]
    if not ports or summary["noise_power_db"] is None:
        return "The signal is lost in the noise.", "noise"
    worst, *others = sorted(ports, key=lambda port: port["sinr_db"])
    name, snr_db = port_name(summary, worst), worst["power_db"] - summary["noise_power_db"]
    if worst["sinr_db"] < snr_db - POOR_SEPARATION_DB:
        return (
            f"The channel fades or does not part the layers: {name} is {snr_db:.1f} dB above the noise, "
            f"and keeps an SINR of {worst['sinr_db']:.1f} dB.",
            "separation",
        )
    if (
        others
        and (behind_db := median(port["sinr_db"] for port in others) - worst["sinr_db"]) > STANDS_OUT_DB
    ):
        return f"The SINR of {name} is {behind_db:.1f} dB below the other ports'.", "one-port"
    return f"Noise or distortion holds the SINR to {worst['sinr_db']:.1f} dB.", "noise"


def _change_since_baseline(metrics: set[str]) -> tuple[str, str]:
    """What limits the SINR may have done so in the baseline too, so this names only what is new."""
    if "power_db" in metrics:
        return "Less power arrives than in the baseline.", "power"
    return "The power has held, so noise or distortion has grown, or the channel has changed.", "noise"


def _failing_blocks(summary: Summary) -> str:
    if summary["bler"] == 1 and summary["evm_reference"] == "nearest":
        return (
            "No block passed. Check the UE's rnti, data_scrambling_id, mcs and rv against the transmitter's."
        )
    return "The MCS asks for more SINR than there is. Lower the UE's mcs."

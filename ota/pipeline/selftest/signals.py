"""The steps that send wideband signals: gains, rate, alignment and phases."""

import math

import numpy as np

from ota.arrays import Complex, Mask
from ota.pipeline.selftest.bench import Bench, Gains, Step, level_dbfs, peak_dbfs
from ota.radio.base import RadioStatus
from ota.radio.hardware.alignment import check_units
from ota.radio.hardware.device import Logbook
from ota.radio.hardware.probe import MAX_SKEW_S, Probe
from ota.rx.receiver import Receiver
from ota.tx.transmitter import Transmitter

MAX_EVM_PERCENT = 8
"""What 64QAM allows (TS 38.101-1 6.4.2.1)."""
MAX_PHASE_CHANGE_DEG = 10
RATE_FRAMES, RETUNINGS = 40, 3
_TX_STEPS_DB = (-20, -15, -10, -5, 0)
_RX_LEVELS_DBFS = (-26, -18)
_MAX_PEAK_DBFS = -3
_AS_GOOD = 1.05
"""The lowest gains whose EVM is within this factor of the best are chosen."""
_STRONG_PATH = 0.1


def check_gains(bench: Bench) -> Step:
    frame, first = Transmitter(bench.plan).frame(), bench.tx_channels[bench.tone_dbfs.max(axis=0).argmax()]
    step, tried = Step(""), {}
    for gains in _gains_to_try(bench):
        if gains.rx_db > bench.safe.rx_db:
            # More RX gain raises whatever else is on the cable too.
            noise_peak = peak_dbfs(bench.capture(bench.safe, None))
            if noise_peak + gains.rx_db - bench.safe.rx_db > _MAX_PEAK_DBFS - 10:
                continue
        samples = bench.capture(gains, frame, first)
        tried[gains] = _evm_percent(bench, samples)
        row = {"tx_gain_db": gains.tx_db, "rx_gain_db": gains.rx_db, "level_dbfs": level_dbfs(samples).max()}
        step.rows.append(row | {"evm_percent": tried[gains]})
    lowest = min(tried.values(), default=math.inf)
    if math.isinf(lowest):
        change = (
            "The receiver finds no slot at any gain. Mend what the earlier steps found."
            if tried
            else "Even the lowest gains are too strong. Add 30 dB of attenuation to every cable."
        )
        return Step("No gains were found.", [change], step.rows, blocks=True)
    best = bench.safe = next(gains for gains, evm in tried.items() if evm <= _AS_GOOD * lowest)
    bench.found |= {"tx_gain_db": best.tx_db, "rx_gain_db": best.rx_db}
    step.summary = (
        f"EVM is {tried[best]:.2f}% at a TX gain of {best.tx_db:g} dB and an RX gain of {best.rx_db:g} dB."
    )
    at_ceiling = best.tx_db == bench.asked.tx_db
    if at_ceiling:
        step.summary += " No higher TX gain than the profile's is tried."
    for index, channel in enumerate(bench.tx_channels):
        if np.isfinite(bench.tone_dbfs[:, index]).any():
            evm = (
                tried[best] if channel == first else _evm_percent(bench, bench.capture(best, frame, channel))
            )
            if evm > MAX_EVM_PERCENT:
                way_out = (
                    "Noise limits it: raise radio.tx_gain_db, or take out some attenuation."
                    if at_ceiling or channel != first
                    else "More power does not help: lower radio.tx_gain_db further, or check the reference."
                )
                way_out = "Mend what the earlier steps found." if bench.has_failed else way_out
                step.changes.append(
                    f"TX {channel} reaches only {evm:.1f}% EVM. {way_out}"
                    if math.isfinite(evm)
                    else f"TX {channel} gives no slot. {way_out}"
                )
    return step


def check_rate(bench: Bench) -> Step:
    profile = bench.profile
    radio = bench.set(bench.safe, mode=profile.mode, capture_frames=profile.capture_frames)
    received = radio.capture(Probe(radio.tuning).samples).shape[1]
    while received < RATE_FRAMES * bench.period:
        received += radio.capture(None).shape[1]
    mode = "a stream" if radio.tuning.stream else "captures"
    bench.set(bench.safe)
    step = Step(
        f"{len(bench.tx_channels)} TX and {len(bench.rx_channels)} RX at {bench.rate_hz / 1e6:g} MS/s, "
        f"in {mode}, for {received / bench.rate_hz:.1f} s of signal."
    )
    faults = {kind: count for kind, count in bench.faults.items() if count and kind != "clipped"}
    if faults:
        way_out = (
            "Raise radio.lead_time_s."
            if set(faults) <= {"late", "spoiled_captures"}
            else "Set radio.mode=capture, use " * (mode == "a stream")
            + "Use " * (mode != "a stream")
            + "fewer PRBs or channels, or a faster port or host."
        )
        listed = ", ".join(f"{count} {kind}" for kind, count in faults.items())
        step.changes.append(f"The host did not keep up ({listed}). {way_out}")
    return step


def check_alignment(bench: Bench) -> Step:
    radio = bench.set(bench.safe)
    paths = radio.probe(bench.cfo_hz)
    if paths.found.sum() < 2:
        return Step("There is only one path.", checked=False)
    delays_ns = 1e9 * (paths.delay_s - paths.delay_s[paths.found].min())
    spread_ns = delays_ns[paths.found].max()
    step = Step(f"The paths' delays are within {spread_ns:,.0f} ns.")
    for channel, row, found in zip(bench.rx_channels, delays_ns, paths.found, strict=True):
        cells = zip(bench.tx_channels, np.where(found, row, np.nan), strict=True)
        step.rows.append({"rx": channel} | {f"tx{tx}_ns": delay for tx, delay in cells})
    if "unit_channels" in bench.settings:
        log = Logbook(RadioStatus(), bench.profile.name)
        check_units(paths, radio.tuning, bench.settings["unit_channels"], log)
        if log.status.warnings:
            step.summary = (
                "No signal crosses between the units. Cable through a combiner to check their time."
            )
            step.checked = False
    if spread_ns > 1e9 * MAX_SKEW_S:
        step.changes.append(
            f"The chains are {spread_ns / 1e3:,.1f} µs apart, which uses up the cyclic prefix. "
            "Restart the radio, and check its PPS."
        )
    return step


def check_phases(bench: Bench) -> Step:
    if bench.profile.two_devices:
        return Step("Two devices on their own clocks have no common phase.", checked=False)
    first = bench.set(bench.safe).probe()
    strong = first.found & (np.abs(first.gain) > _STRONG_PATH * np.abs(first.gain).max())
    if strong.sum() < 2:
        return Step("There is only one path.", checked=False)

    def change_deg(retune: bool) -> float:
        return _largest_turn_deg(first.gain, bench.set(bench.safe, retune=retune).probe().gain, strong)

    drift = change_deg(retune=False)
    retuned = [change_deg(retune=True) for _ in range(RETUNINGS)]
    step = Step("", rows=[{"retunings": n, "change_deg": turn} for n, turn in enumerate([drift, *retuned])])
    claimed = bench.settings["phases_repeat"] == "true"
    if drift > MAX_PHASE_CHANGE_DEG:
        step.summary = "The phases do not hold even while it stays tuned."
        step.changes.append(
            f"They moved by {drift:.0f}° between two captures. Let it warm up, and check that every unit "
            "locks to one reference."
        )
    elif max(retuned) <= MAX_PHASE_CHANGE_DEG:
        step.summary = f"The phases repeated within {max(retuned):.1f}° over {RETUNINGS} retunings."
        step.summary += " If that holds over more tests, set radio.limits.phase_repeats=true." * (not claimed)
        return step
    else:
        step.summary = (
            f"The phases hold while it stays tuned, and move by up to {max(retuned):.0f}° at a retuning. "
            "Calibrate and measure on one open radio, or with a radio.reference_channel."
        )
        if claimed:
            step.changes.append("The profile says that they repeat. Set radio.limits.phase_repeats=false.")
    bench.found["limits"] = bench.profile.limits.model_copy(update={"phase_repeats": False})
    return step


def _gains_to_try(bench: Bench) -> list[Gains]:
    """From the lowest TX gain up, with RX gains that leave room for all the transmitters together."""
    asked, (lowest_rx, highest_rx) = bench.asked, bench.gain_range("rx")
    top = min(asked.tx_db, math.floor(_RX_LEVELS_DBFS[-1] - bench.coupling_db - asked.level_dbfs - lowest_rx))
    grid: dict[Gains, None] = {}
    for tx_db in (top + step for step in _TX_STEPS_DB if top + step >= bench.gain_range("tx")[0]):
        for level in _RX_LEVELS_DBFS:
            rx_db = math.floor(level - bench.coupling_db - asked.level_dbfs - tx_db)
            grid[Gains(asked.level_dbfs, tx_db, min(max(rx_db, lowest_rx), highest_rx))] = None
        if bench.coupling_db + asked.level_dbfs + tx_db + bench.safe.rx_db <= _RX_LEVELS_DBFS[-1]:
            grid[Gains(asked.level_dbfs, tx_db, bench.safe.rx_db)] = None
    return sorted(grid, key=lambda gains: (gains.tx_db, gains.rx_db))


def _evm_percent(bench: Bench, samples: Complex) -> float:
    receiver = Receiver(bench.plan)
    used = samples[: len(bench.profile.rx_channels)]
    results = receiver.push(used - used.mean(axis=1, keepdims=True)) + receiver.flush()
    return float(np.median([result.evm_percent for result in results])) if results else math.inf


def _largest_turn_deg(before: Complex, after: Complex, paths: Mask) -> float:
    """Against the first path, as a phase that all share is of no account."""
    turns = (after * before.conj())[paths]
    return float(np.abs(np.angle(turns * turns[0].conj(), deg=True)).max())

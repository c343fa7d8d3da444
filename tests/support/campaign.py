"""Random experiments under random mixes of faults, held against a truth that is worked out here.

The channel, the noise and every fault are made in NumPy, apart from the loopback. The truth is the SINR of
an MMSE receiver that knows the channel.
"""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ota
from ota.pipeline.analyze import Analysis, plan_for
from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints
from tests.support import spoil

SINR_TOLERANCE_DB = 2.0
POWER_TOLERANCE_DB = 1.0
LEAKAGE_TOLERANCE_DB = 1.5
CFO_TOLERANCE = 0.005
"""Of the subcarrier spacing."""
CLEAN_SHARE = 0.3
SLOTS = 16
MODULATIONS = [(4, "qam64", 12), (12, "qam64", 19), (19, "qam64", 25), (21, "qam256", 31)]
"""An MCS, its table, and the least SINR in dB that a sound link has with it."""
FAULTS = (
    *("echo", "far-echo", "neighbour", "leakage", "dc", "off-centre", "weak", "rate"),
    *("dmrs-power", "compensation", "frequency", "modulation"),
    *("silence", "dropped", "gain-step", "burst", "swapped"),
)


@dataclass
class Trial:
    seed: int
    settings: dict
    """As the receiver is told."""
    faults: dict
    summary: dict
    errors: list
    """The numbers that are out of tolerance."""
    flags: list
    unexcused: list
    """The errors that no flag accounts for."""

    @property
    def verdict(self):
        return "silently wrong" if self.unexcused else "flagged" if self.errors else "right"

    @property
    def false_alarm(self):
        return not self.faults and bool(self.flags)

    def __str__(self):
        return f"seed {self.seed}: {self.errors} flags {self.flags}\n  {self.faults}\n  {self.settings}"


def pick(rng, options):
    return options[rng.integers(len(options))]


def draw_experiment(rng):
    """Return settings, and the least SINR of a sound link with them."""
    while True:
        prbs, layers, link = (
            pick(rng, [6, 11, 24, 24, 38]),
            pick(rng, [1, 1, 2, 2, 4]),
            pick(rng, ["uplink", "downlink"]),
        )
        mcs, table, least_db = pick(rng, MODULATIONS)
        ue = {"ports": list(range(layers)), "mcs": mcs, "mcs_table": table}
        dmrs = {
            "type": pick(rng, ["type1", "type2", "etype1", "etype2"]),
            "additional_position": pick(rng, [0, 1, 1, 2]),
        }
        if rng.random() < 0.3:
            ue |= {
                "prbs": (width := int(rng.integers(4, prbs))),
                "first_prb": int(rng.integers(prbs - width + 1)),
            }
        if rng.random() < 0.2:
            ue["ptrs"] = {}
        if link == "uplink" and layers == 1 and rng.random() < 0.3:
            ue["transform_precoding"], dmrs["type"] = True, "type1"
        settings = {
            "link": link,
            "carrier": {
                "prbs": prbs,
                "scs_khz": pick(rng, [15, 30, 30, 60]),
                "frequency_hz": pick(rng, [2.44e9, 3.6e9, 3.7503e9]),
                "cell_id": int(rng.integers(1008)),
            },
            "dmrs": dmrs,
            "ue": [ue],
            "receiver": {"decode": bool(rng.random() < 0.5)},
            "record": {"channel_every": pick(rng, [2, 5, 20])},
        }
        try:
            ota.compile_plan(settings)
        except ota.InputError:
            continue
        return settings, least_db


def draw_faults(rng, settings, cabled):
    """Return none, or one to three faults, each with its size."""

    def either_sign(low, high):
        return float(pick(rng, [-1, 1]) * rng.uniform(low, high))

    sizes = {
        "echo": (rng.uniform(0.1, 0.75), pick(rng, [rng.uniform(-15, -3), rng.uniform(3, 6)])),
        "far-echo": (rng.uniform(1.2, 2.2), rng.uniform(-20, -4)),
        "neighbour": rng.uniform(-3, 12),
        "leakage": rng.uniform(-30, -10),
        "dc": rng.uniform(-30, 0),
        "off-centre": either_sign(0.05, 0.3),
        "weak": rng.uniform(6, 16),
        "rate": either_sign(100, 1700),
        "dmrs-power": either_sign(1, 5),
        "compensation": 0,
        "frequency": pick(rng, [1e3, 1e5, 1e7]) * either_sign(1, 10),
        "modulation": pick(rng, [each[:2] for each in MODULATIONS if each[0] != settings["ue"][0]["mcs"]]),
        "silence": (int(rng.integers(2, 8)), int(rng.integers(1, 7))),
        "dropped": (rng.uniform(0.2, 0.7), either_sign(0.02, 2.5)),
        "gain-step": (rng.uniform(0.2, 0.8), either_sign(3, 12)),
        "burst": (rng.uniform(0.2, 0.8), rng.uniform(0.1, 1), rng.uniform(0, 20)),
        "swapped": rng.uniform(0.1, 0.6),
    }
    can_swap = cabled and len(settings["ue"][0]["ports"]) > 1 and settings["record"]["channel_every"] < 20
    possible = [name for name in FAULTS if name != "swapped" or can_swap]
    count = 0 if rng.random() < CLEAN_SHARE else rng.integers(1, 4)
    return {
        str(name): np.round(sizes[name], 3).tolist() if name != "modulation" else sizes[name]
        for name in rng.choice(possible, count, replace=False)
    }


def sent_plan(settings, faults, ours):
    """Compile what the transmitter really sends."""
    overrides = {} if ours else {"seed": 99}
    if "dmrs-power" in faults:
        standard_db = 20 * np.log10(ota.compile_plan(settings).ues[0].dmrs_amplitude)
        overrides["dmrs.power_db"] = float(standard_db + faults["dmrs-power"])
    if "compensation" in faults:
        overrides["carrier.phase_compensation"] = False
    if "frequency" in faults:
        overrides["carrier.frequency_hz"] = settings["carrier"]["frequency_hz"] + faults["frequency"]
    if "modulation" in faults:
        overrides["ue.0.mcs"], overrides["ue.0.mcs_table"] = faults["modulation"]
    return ota.compile_plan(settings, overrides)


def transmit(plan):
    transmitter = ota.Transmitter(plan)
    return np.hstack([transmitter.samples(slot % len(plan.slots)) for slot in range(SLOTS)]).astype(complex)


def draw_paths(rng, layers, cabled, faults):
    """Return each path's delay in prefixes and its gains, [rx, antenna]."""
    if cabled:
        paths = [
            (0.0, np.diag(10 ** (rng.uniform(-1, 1, layers) / 20) * np.exp(2j * np.pi * rng.random(layers))))
        ]
    else:
        shape = (layers + rng.integers(1, 3), layers)
        delays = [0.0, *rng.uniform(0, 0.2, rng.integers(3))]
        paths = [(delay, spoil.white(shape, -6 * n, rng.integers(1 << 30))) for n, delay in enumerate(delays)]
    for late, db in (faults[name] for name in ("echo", "far-echo") if name in faults):
        paths += [(delay + late, gains * 10 ** (db / 20)) for delay, gains in paths]
    return paths


def true_sinr_db(h, noise, spread):
    """Return each layer's SINR after unbiased MMSE over h[subcarrier, rx, layer]; `spread` for DFT-s-OFDM."""
    mse = np.einsum("kll->kl", np.linalg.inv(np.eye(h.shape[2]) + h.conj().mT @ h / noise)).real
    if spread:
        mse = mse.mean(axis=0, keepdims=True)
    return -10 * np.log10(np.mean(mse / (1 - mse), axis=0))


def run_trial(seed):
    rng = np.random.default_rng([seed, 38_211])
    settings, least_db = draw_experiment(rng)
    cabled, ours, ue = rng.random() < 0.5, rng.random() < 0.5, settings["ue"][0]
    faults = draw_faults(rng, settings, cabled)
    plan = sent_plan(settings, faults, ours)
    ofdm, x = plan.ofdm, transmit(plan)
    rate, slot_samples, prefix = ofdm.sample_rate_hz, x.shape[1] // SLOTS, ofdm.fft_size * 144 / 2048

    paths, sent_slots = draw_paths(rng, len(x), cabled, faults), SLOTS
    used = 12 * ue.get("first_prb", 0) + np.arange(12 * ue.get("prbs", ofdm.prbs)) - ofdm.subcarriers // 2
    h = sum(
        gains * np.exp(-2j * np.pi * used * delay * prefix / ofdm.fft_size)[:, None, None]
        for delay, gains in paths
    )
    # With 128 samples a symbol, a fractional delay itself leaves ISI at -45 dB, which the truth lacks.
    most_db = 40 if ofdm.fft_size > 128 else 34
    target_db = least_db - faults["weak"] if "weak" in faults else rng.uniform(least_db, most_db)
    noise_db = true_sinr_db(h, 1e-6, False).min() - 60 - target_db
    truth = {
        "sinr_db": true_sinr_db(h, 10 ** (noise_db / 10), ue.get("transform_precoding")),
        "power_db": 10 * np.log10(np.mean(np.abs(h) ** 2, axis=(0, 1))) - 40,
        "cfo_hz": rng.uniform(-0.5, 0.5) * ofdm.scs_hz * pick(rng, [0, 0.01, 1, 1]),
    }

    y = sum(gains @ spoil.delayed(spoil.padded(x), delay * prefix) for delay, gains in paths)
    y, level = spoil.delayed(y, rng.uniform(0, 300)), spoil.rms(y)
    if "leakage" in faults:
        y = spoil.with_dc(y, faults["leakage"])
    if "silence" in faults:
        first, count = faults["silence"]
        y, sent_slots = spoil.silenced(y, 1000 + ofdm.slot_start(first), count * slot_samples), SLOTS - count
    y = spoil.resampled(
        spoil.shifted(y, truth["cfo_hz"], rate), 1 + 1e-6 * faults.get("rate", rng.uniform(-20, 20))
    )
    wide = 2 if {"neighbour", "off-centre"} & faults.keys() else 1
    y, off_centre_hz = spoil.resampled(y, wide) if wide > 1 else y, faults.get("off-centre", 0) * rate
    if "neighbour" in faults:
        other = transmit(
            ota.compile_plan({"carrier": settings["carrier"] | {"cell_id": 77}, "ue": [{"ports": [0]}]})
        )
        other = np.resize(spoil.resampled(other, 2), y.shape[1]) * np.exp(
            2j * np.pi * rng.random((len(y), 1))
        )
        width_hz = 1.15 * ofdm.subcarriers * ofdm.scs_hz
        side = -np.sign(off_centre_hz) or 1
        y = spoil.with_neighbour(y, other, faults["neighbour"], side * width_hz, 0.96 * width_hz, 2 * rate)
    true_rate = wide * rate * (1 + 1e-6 * faults.get("rate", 0))
    y = spoil.shifted(y, off_centre_hz, true_rate) + spoil.white(
        y.shape, noise_db + 10 * np.log10(wide), seed
    )
    if "dc" in faults:
        y = y + level * 10 ** (faults["dc"] / 20)
    y = disturb(y, faults, wide * slot_samples)

    summary = analyze(0.01 * y, wide * rate, settings["carrier"]["frequency_hz"] - off_centre_hz, settings)
    errors = find_errors(summary, truth, faults, sent_slots, ofdm.scs_hz)
    flags = find_flags(summary)
    return Trial(
        seed,
        settings,
        faults | {"ours": bool(ours)} if faults else {},
        summary,
        errors,
        flags,
        unexcused(errors, summary, flags),
    )


def disturb(y, faults, slot_samples):
    """Apply the faults that begin at some moment."""
    length = y.shape[1]
    if "swapped" in faults:
        y = spoil.swapped(y, int(faults["swapped"] * length), (0, 1))
    if "burst" in faults:
        at, slots, db = faults["burst"]
        y = spoil.with_burst(y, int(at * length), int(slots * slot_samples), db)
    if "gain-step" in faults:
        y = spoil.with_gain_step(y, int(faults["gain-step"][0] * length), faults["gain-step"][1])
    if "dropped" in faults:
        y = spoil.dropped(y, int(faults["dropped"][0] * length), int(faults["dropped"][1] * slot_samples))
    return y


def analyze(samples, rate, centre_hz, settings):
    """Return the summary that `ota analyze` gives, without drawing the report."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.sigmf-meta"
        samples.T.astype("<c8").tofile(path.with_suffix(".sigmf-data"))
        overall = {
            "core:datatype": "cf32_le",
            "core:sample_rate": rate,
            "core:num_channels": len(samples),
            "core:version": "1.2.0",
        }
        path.write_text(
            json.dumps(
                {"global": overall, "captures": [{"core:sample_start": 0, "core:frequency": centre_hz}]}
            )
        )
        with open_recording(path, Hints()) as recording:
            return (
                Analysis(recording, plan_for(recording, settings)).carry_out(Path(folder) / "run").run.summary
            )


def find_errors(summary, truth, faults, sent_slots, scs_hz):
    """Return each quantity that is out of tolerance, and by how much."""
    if not summary["slots_received"]:
        return [("slots", -sent_slots)]

    def worst(key, true):
        return max(np.array([port[key] for port in summary["ports"]], float) - true, key=abs)

    true_evm = 100 * np.sqrt(np.mean(10 ** (-truth["sinr_db"] / 10)))
    offsets = {
        "slots": (summary["slots_received"] - sent_slots, 0),
        "sinr": (worst("sinr_db", truth["sinr_db"]), SINR_TOLERANCE_DB),
        "evm": (worst("measured_sinr_db", truth["sinr_db"]), SINR_TOLERANCE_DB),
        "median-evm": (20 * np.log10(true_evm / summary["evm_median_percent"]), SINR_TOLERANCE_DB),
        "power": (worst("power_db", truth["power_db"]), POWER_TOLERANCE_DB),
        "cfo": (summary["cfo_hz"] - truth["cfo_hz"], CFO_TOLERANCE * scs_hz),
        "blocks": (0 if "weak" in faults else summary["block_errors"], 0),
        "swap": ("swapped" in faults, 0),
    }
    # Leakage cannot be told from a DC beside it, and a neighbour or a silence blurs what it is against.
    if "leakage" in faults and not {"dc", "silence", "weak"} & faults.keys():
        offsets["leakage"] = (summary["carrier_leakage_dbc"] or -99) - faults["leakage"], LEAKAGE_TOLERANCE_DB
    return [(name, round(float(off), 1)) for name, (off, most) in offsets.items() if not abs(off) <= most]


def find_flags(summary):
    flags = [each["kind"] for key in ("doubts", "events", "port_faults") for each in summary[key] or ()]
    flags += ["prefix"] * any("beyond the cyclic prefix" in warning for warning in summary["warnings"])
    flags += [key for key in ("error", "slots_lost", "slots_missing") if summary[key]]
    flags += ["undecoded"] * any("No block passed" in warning for warning in summary["warnings"])
    return list(dict.fromkeys(flags))


def unexcused(errors, summary, flags):
    """A flag excuses only what it speaks of: after an event, the median and the CFO must still be right."""
    if summary["doubts"] or {"error", "prefix"} & set(flags):
        return []
    excused = {"swap"} if "swapped" in flags else set()
    if summary["events"] or excused:  # Either may spoil the slot that it falls in.
        excused |= {"slots", "sinr", "evm", "power", "blocks", "leakage"}
    if summary["slots_lost"] or summary["slots_missing"]:
        excused.add("slots")
    if "undecoded" in flags:
        excused.add("blocks")
    return [error for error in errors if error[0] not in excused]

"""Random grants, spoiled by code that shares nothing with the loopback, and how a detection compares."""

import numpy as np

import ota
from tests.support.recordings import write_sigmf

TDLA30_NS = np.array([0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290])
TDLA30_DB = np.array([-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2])
"""TS 38.104 Table G.2.1.1-2."""


def random_grant(rng):
    """Return a valid experiment: 4 PRBs and up, 1 or 2 layers."""

    def pick(*options):
        return options[rng.integers(len(options))]

    while True:
        scs, width = pick((15, 25), (15, 52), (30, 24), (30, 51), (60, 24), (120, 32))
        link, is_spread = pick(("uplink", True), *[("uplink", False), ("downlink", False)] * 2)
        prbs, kind = int(np.exp(rng.uniform(np.log(4), np.log(width + 1)))), pick("type1", "type2")
        first_symbol, mapping = pick((0, "A"), (0, "A"), (1, "A"), (2, "A"), (int(rng.integers(8)), "B"))
        ue = {
            "rnti": int(rng.integers(1, 65520)),
            "first_prb": int(rng.integers(width - prbs + 1)),
            "prbs": prbs,
            "first_symbol": first_symbol,
            "symbols": 14 - first_symbol - pick(0, 0, 1, 3),
            "mapping": mapping,
            "ports": pick([0], [0], [1], [2], [3], [0, 1], [0, 1], [0, 2], [2, 3], [4], [0, 4]),
            "mcs": int(rng.integers(28)),
            "mcs_table": pick("qam64", "qam64", "qam256"),
            "transform_precoding": is_spread,
        }
        dmrs = {
            "additional_position": pick(0, 1, 1, 2, 3),
            "type_a_position": pick(2, 2, 3),
            "length": pick(1, 1, 1, 2),
        }
        if is_spread:
            dmrs |= {
                "pusch_identity": int(rng.integers(1008)),
                "hopping": pick("neither", "neither", "group", "sequence"),
            }
        else:
            dmrs |= {
                "type": kind,
                "scrambling_ids": rng.integers(65536, size=2).tolist(),
                "n_scid": pick(0, 1),
            }
            dmrs |= {"cdm_groups_without_data": pick(1, 2, 2, 3)} | pick({}, {}, {}, {}, {"power_db": 1.5})
        if rng.random() < 0.3:
            density = {} if is_spread else {"frequency_density": pick(2, 4), "re_offset": pick(0, 1, 2, 3)}
            ue["ptrs"] = {"time_density": pick(1, 2, 2 if is_spread else 4), **density}
        carrier = {
            "scs_khz": scs,
            "prbs": width,
            "first_crb": pick(0, 0, int(rng.integers(200)), int(rng.integers(2200))),
            "frequency_hz": pick(3.6e9, 2.44e9, 5e3 * int(rng.integers(140_000, 900_000))),
            "phase_compensation": pick(True, True, True, False),
        }
        experiment = {"link": link, "seed": 99, "carrier": carrier, "dmrs": dmrs, "ue": [ue]}
        experiment |= pick({}, {}, {"tdd": {"pattern": pick("DDDSU", "DDSUU", "DDDDDDDSUU")}})
        try:
            ota.compile_plan(experiment)
        except ota.InputError:
            continue
        return experiment


def sent(experiment, first_slot=0, slots=10):
    plan = ota.compile_plan(experiment)
    transmitter = ota.Transmitter(plan)
    return np.hstack(
        [transmitter.samples(n % len(plan.slots)) for n in range(first_slot, first_slot + slots)]
    ), plan


def spoiled(samples, rate, rng, antennas=2, snr_db=20, doppler_hz=10, cfo_hz=0.0, delay=0.0):
    """Apply TDLA30 fading, a delay in samples, a CFO, and noise at `snr_db` on a resource element."""
    padded = np.pad(samples, ((0, 0), (0, int(delay) + 200 + (-samples.shape[1] - int(delay) - 200) % 4096)))
    time, hertz = np.arange(padded.shape[1]) / rate, np.fft.fftfreq(padded.shape[1], 1 / rate).astype("f4")
    amplitudes = np.sqrt(10 ** (TDLA30_DB / 10) / np.sum(10 ** (TDLA30_DB / 10)) / 6)
    knots = np.linspace(-rate / 2, rate / 2, 257)
    spectra = np.fft.fft(padded) * np.exp(-2j * np.pi * hertz * (delay / rate)).astype("c8")
    received = np.zeros((antennas, padded.shape[1]), np.complex64)
    # Three shifts stand in for the Doppler spectrum.
    for shift_hz in doppler_hz * np.cos(rng.uniform(0, np.pi, 3)):
        taps = amplitudes * (rng.standard_normal((antennas, len(samples), 12, 2)) @ [1, 1j])
        response = (taps @ np.exp(-2e-9j * np.pi * np.outer(TDLA30_NS, knots))).astype("c8")
        mixed = [
            sum(np.interp(hertz, knots, h) * x for h, x in zip(row, spectra, strict=True)) for row in response
        ]
        received += np.fft.ifft(np.array(mixed, "c8")) * np.exp(
            2j * np.pi * (shift_hz + cfo_hz) * time
        ).astype("c8")
    noise = rng.standard_normal((*received.shape, 2), "f4").view("c8")[..., 0]
    return 0.05 * (received + noise * np.sqrt(len(samples) / 2 / 10 ** (snr_db / 10)))


def record_random_grant(path, seed, slots=20):
    rng = np.random.default_rng(seed)
    experiment = random_grant(rng)
    samples, plan = sent(experiment, int(rng.integers(80)), slots)
    rate, delay = plan.ofdm.sample_rate_hz, rng.uniform(0, 5000)
    antennas = max(len(samples), 1 + seed % 2)
    samples = spoiled(samples, rate, rng, antennas, cfo_hz=rng.uniform(-100e3, 100e3), delay=delay)
    captures = [{"sample_start": 0, "frequency": experiment["carrier"]["frequency_hz"]}]
    return write_sigmf(path, samples.conj() if seed % 5 == 4 else samples, rate, captures=captures), plan


def facts(plan):
    """Return what two experiments must share to describe the same signal, by the key that says it."""
    ue, carrier = plan.ues[0], plan.experiment.carrier
    hop, ptrs, is_spread = ue.hops[0][0], ue.ptrs, ue.transform_precoding
    origin = hop.prbs[0] if is_spread else ue.dmrs.reference_crb - carrier.first_crb
    origin_hz = carrier.frequency_hz + (12 * origin - 6 * carrier.prbs) * plan.ofdm.scs_hz
    ptrs = ptrs if any(len(p.elements) for g in plan.slots for each in g for p in each.layout.ptrs) else None
    slots = [slot for slot, grants in enumerate(plan.slots) if grants]
    spread = ue.pusch_identity % 30 if ue.dmrs.hopping != "group" else ue.pusch_identity
    return {
        "carrier.scs_khz": carrier.scs_khz,
        "carrier.frequency_hz": origin_hz,
        "carrier.phase_compensation": not np.allclose(plan.ofdm.symbol_phases, plan.ofdm.symbol_phases[0, 0]),
        "ue.0.first_prb": None if is_spread else carrier.first_crb - ue.dmrs.reference_crb + hop.prbs[0],
        "ue.0.prbs": len(hop.prbs),
        "ue.0.first_symbol": hop.symbols.start,
        "ue.0.symbols": len(hop.symbols),
        "ue.0.ports": sorted(ue.ports.ports),
        "ue.0.transform_precoding": is_spread,
        "dmrs.type": ue.pattern.name,
        "dmrs.length": ue.dmrs_length,
        "dmrs.additional_position": hop.dmrs_positions,
        "dmrs.cdm_groups_without_data": ue.cdm_groups_without_data,
        "dmrs.power_db": 20 * np.log10(ue.dmrs_amplitude),
        "dmrs.scrambling_ids": None if is_spread else (ue.scrambling_ids[ue.ports.n_scid], ue.ports.n_scid),
        "dmrs.pusch_identity": spread if is_spread else None,
        "dmrs.hopping": ue.dmrs.hopping if len(hop.prbs) >= 12 or ue.dmrs.hopping == "group" else "neither",
        "ue.0.ptrs": ptrs
        and (ptrs.time_density, ptrs.frequency_density, ptrs.groups, ptrs.ports[0].subcarrier),
        "tdd": len(slots) if is_spread else slots,
        "modulation": ue.schemes[0][0],
    }


def mistakes(plan, summary):
    """Return the keys that the detection has wrong, each with whether it owned up to the doubt."""
    true, found, wrong = facts(plan), facts(ota.compile_plan(summary["experiment"])), {}
    for key in true:
        if abs(true[key] - found[key]) > 0.25 if key == "dmrs.power_db" else true[key] != found[key]:
            sources = [each["source"] for name, each in summary["settings"].items() if name.startswith(key)]
            is_doubted = not all(summary["modulation"]) if key == "modulation" else "assumed" in sources
            wrong[key] = {"true": true[key], "found": found[key], "said": is_doubted}
    return wrong

"""The samples and the true channel are computed apart, and must agree."""

import numpy as np
import pytest

from ota.channel.profiles import delay_profile
from ota.channel.scene import Scene
from ota.channel.truth import Truth
from ota.tx.transmitter import Transmitter
from tests.support.loopback import demodulate, make_plan, power_db, through

CHAINS = {
    "tx_gain_db": [0, -3],
    "tx_phase_deg": [10, 100],
    "tx_delay_ns": [0, 41],
    "rx_gain_db": [2, -1],
    "rx_phase_deg": [-70, 5],
    "rx_delay_ns": [13, 90],
}
CHANNELS = [
    {},
    {"delay_ns": 12345, "cfo_hz": 150e3},
    {"model": "TDLA30", "doppler_hz": 10, "delay_ns": 3210.5},
    {"model": "TDLB100", "doppler_hz": 400, "cfo_hz": -7e3, "rx_antennas": 3},
    {"model": "TDLC300", "doppler_hz": 300, "delay_ns": 1.3e7, "correlation": "medium"},
    {"model": "TDL-A", "delay_spread_ns": 60},
    {"model": "TDL-D", "delay_spread_ns": 30, "doppler_hz": 300},
    {"model": "TDLA30", "doppler_hz": 100, "swap_tx": [0, 1], "dead_rx": [0], "adc_backoff_db": 30} | CHAINS,
    {"clock_ppm": 50, "delay_ns": 700},
    {
        "model": "TDLB100",
        "clock_ppm": -50,
        "doppler_hz": 50,
        "trp_cfo_hz": [0, 100],
        "trp_delay_ns": [0, 333],
    },
    {"phase_noise_hz": 0.1, "rx_phase_noise_hz": 0.1},
    {"model": "CDL-C", "speed_kmh": 100, "delay_spread_ns": 60, "group_phase_error_deg": 90},
    {"model": "taps", "delays_ns": [0, 710], "powers_db": [0, -3], "doppler_hz": 50, "tx_iq_gain_db": 0.01},
    {"phase_noise": {"psd0_db": -30, "poles_hz": [100], "pole_orders": [4]}},
]


def start_of(plan, count):
    keys, ofdm = plan.experiment.channel, plan.ofdm
    return round(
        ofdm.slot_start(count) * (1 + keys.clock_ppm * 1e-6) + keys.delay_ns * 1e-9 * ofdm.sample_rate_hz
    )


def tones(plan, slots):
    """Return a grid of a few far-apart tones, which do not leak into each other, and its samples."""
    ofdm = plan.ofdm
    grid = np.zeros((plan.antennas, ofdm.subcarriers), complex)
    grid[0, [0, ofdm.subcarriers // 2 + 30]] = grid[1, [ofdm.subcarriers // 2 - 40, -1]] = 1
    bins = np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2
    body = (
        grid
        @ np.exp(2j * np.pi * np.outer(bins, np.arange(ofdm.fft_size)) / ofdm.fft_size)
        / ofdm.fft_size**0.5
    )
    symbols = [
        phase * body[:, np.arange(-prefix, ofdm.fft_size)]
        for slot in np.arange(slots) % ofdm.slots_per_frame
        for prefix, phase in zip(ofdm.cp_lengths[slot], ofdm.symbol_phases[slot], strict=True)
    ]
    return grid, np.concatenate(symbols, axis=1).astype(np.complex64)


@pytest.mark.parametrize("channel", CHANNELS, ids=str)
def test_samples_show_the_true_channel_to_55_db(channel):
    ue = {"ports": [0, 1], "precoding": {"matrix": [[1, 0], [0, 1]], "oscillators": [0, 1]}}
    # At 30 kHz the last tap of TDLC300 lies beyond the cyclic prefix.
    plan = make_plan(channel, ue=[ue], carrier={"scs_khz": 15 if channel.get("model") == "TDLC300" else 30})
    grid, samples = tones(plan, 24)
    received, truth = through(plan, samples), Truth(plan)
    cfo_hz = plan.experiment.channel.cfo_hz + 20
    used = grid.any(axis=0)
    for count in 0, 7, 23:
        slot, start = count % plan.ofdm.slots_per_frame, start_of(plan, count) - 1
        seen = demodulate(plan.ofdm, received, slot, start, cfo_hz, early=4)
        true = [
            np.einsum("trk,tk->rk", truth.antenna_channel(slot, start, cfo_hz, s), grid) for s in range(14)
        ]
        true = np.stack(true, axis=1)[..., used]
        assert power_db(seen[..., used] - true, true) < -55


@pytest.mark.parametrize(("prbs", "scs_khz"), [(1, 30), (25, 15), (51, 30), (66, 120), (273, 30)])
def test_delays_are_accurate_up_to_the_band_edge(prbs, scs_khz):
    plan = make_plan({"model": "TDLA30", "delay_ns": 5003}, carrier={"prbs": prbs, "scs_khz": scs_khz})
    sender, ofdm, scene = Transmitter(plan), plan.ofdm, Scene(plan)
    start = start_of(plan, 0)
    seen = demodulate(ofdm, through(plan, sender.samples(0)), 0, start, early=ofdm.short_cp // 3)[0, 0]
    frequencies_hz = (np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2) * ofdm.scs_hz
    delays_s = delay_profile("TDLA30").delays_s + 5003e-9 - start / ofdm.sample_rate_hz
    h = scene.gains(np.zeros(1))[0, 0, 0] @ np.exp(-2j * np.pi * np.outer(delays_s, frequencies_hz))
    error = np.abs(seen / sender.grid(0)[0, 0] - h).max()
    assert power_db(error, h) < -55


EXPERIMENTS = {
    "precoded": {"ue": [{"ports": [0, 2], "precoding": {"antenna_ports": 4, "tpmi": 14}}]},
    "hopping": {"ue": [{"ports": [1], "prbs": 6, "frequency_hopping": "intra-slot"}]},
    "shaped": {"ue": [{"prbs": 6, "transform_precoding": True, "pi2bpsk": True, "mcs": 0, "shaping": True}]},
    "two users": {
        "dmrs": {"length": 2},
        "ue": [
            {
                "ports": [0, 1],
                "channel": {"power_db": -6, "delay_ns": 200, "model": "TDL-E", "delay_spread_ns": 20},
            },
            {"ports": [6], "prbs": 12, "channel": {"model": "AWGN"}},
        ],
    },
    "one of two downlink users": {
        "link": "downlink",
        "receiver": {"ue": 1},
        "ue": [
            {"ports": [0], "precoding": {"antenna_ports": 4, "beams": "cycling", "prg_size": 2}},
            {"ports": [2], "precoding": {"antenna_ports": 4, "beams": "cycling", "prg_size": 2}},
        ],
    },
}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_despread_pilots_equal_the_true_port_channel(name):
    plan = make_plan({"model": "TDLA30", "rx_antennas": 2, "cfo_hz": 900}, **EXPERIMENTS[name])
    received = through(plan, Transmitter(plan).frame())
    start = start_of(plan, 3)
    seen = demodulate(plan.ofdm, received, 3, start, 900)
    grants = plan.received_grants(3)
    positions = sorted({at for grant in grants for part in grant.layout.parts for at in part.dmrs_positions})
    h = Truth(plan).channel(3, start, 900, positions)
    expected = np.zeros_like(seen)
    for grant in grants:
        for layer in grant.ue.layers:
            pattern, port = grant.ue.port_patterns[layer.port], h[:, plan.received_layers.index(layer)]
            assert np.isfinite(port[0]).sum() == sum(
                len(part.subcarriers) * len(part.dmrs_positions) for part in grant.layout.parts
            )
            for row, symbol in enumerate(grant.layout.dmrs_symbols):
                second = row % grant.ue.dmrs_length
                pilots = (
                    grant.dmrs_sequence[layer.cdm_group, row]
                    * pattern.frequency_cover
                    * pattern.time_cover[second]
                )
                expected[:, symbol] += np.nan_to_num(port[:, positions.index(symbol - second)]) * pilots
    pilots = expected != 0
    assert power_db((seen - expected)[pilots], expected[pilots]) < -55


@pytest.mark.parametrize("name", ["precoded", "hopping"])
def test_the_channel_of_every_symbol_explains_the_whole_slot(name):
    channel = {"model": "TDLA30", "doppler_hz": 100, "rx_antennas": 2, "cfo_hz": 900, "phase_noise_hz": 1}
    plan = make_plan(channel, **EXPERIMENTS[name])
    sender, start = Transmitter(plan), start_of(plan, 3)
    seen = demodulate(plan.ofdm, through(plan, sender.frame()), 3, start, 800)
    layers = np.einsum("la,ask->lsk", np.linalg.pinv(plan.ues[0].precoder[0]), sender.grid(3))
    h = Truth(plan).channel(3, start, 800)
    assert power_db(seen - np.einsum("rlsk,lsk->rsk", np.nan_to_num(h), layers), seen) < -38

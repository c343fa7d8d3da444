import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ota.channel.scene import Scene
from ota.channel.truth import Truth
from ota.errors import InputError
from ota.radio.loopback import Loopback
from ota.tx.transmitter import Transmitter
from tests.support.loopback import demodulate, make_plan, power_db, through

RATE = 15.36e6
EVERYTHING = {
    "model": "TDLC300",
    "snr_db": 20,
    "doppler_hz": 300,
    "delay_ns": 654_321,
    "cfo_hz": 31e3,
    "clock_ppm": -40,
    "phase_noise_hz": 50,
    "rx_phase_noise_hz": 20,
    "rx_delay_ns": [0, 30],
    "dc_db": -30,
    "iq_gain_db": 0.3,
    "adc_bits": 12,
}
CLUSTERED = {
    "model": "CDL-C",
    "speed_kmh": 30,
    "phase_noise": "38.803-UE",
    "amplifier": {},
    "carrier_leakage_dbc": -20,
    "interferer": [{"layers": 2}],
    "event": [{"kind": "timing-jump", "at_ms": 1, "samples": 99}],
}


def carrier(antennas=1, count=100_000, hz=0.0):
    return np.tile(np.exp(2j * np.pi * hz / RATE * np.arange(count)), (antennas, 1)).astype(np.complex64)


@settings(max_examples=12)
@given(st.lists(st.integers(0, 40_000), max_size=8), st.sampled_from([EVERYTHING, CLUSTERED, {"snr_db": 0}]))
def test_output_does_not_depend_on_how_input_is_cut(cuts, channel):
    plan = make_plan(channel, ports=(0, 1))
    sent = carrier(2, 40_000, 1e6)
    assert np.array_equal(through(plan, sent, sorted(cuts)), through(plan, sent))


@pytest.mark.parametrize("scs_khz", [15, 120])
@pytest.mark.parametrize("channel", [{}, {"model": "TDLC300", "delay_ns": 70_000}, EVERYTHING])
def test_less_than_a_slot_is_held_back(scs_khz, channel):
    plan = make_plan(channel, ports=(0, 1), carrier={"scs_khz": scs_khz})
    radio, sender, ofdm = Loopback(plan), Transmitter(plan), plan.ofdm
    delay = plan.experiment.channel.delay_ns * 1e-9 * ofdm.sample_rate_hz
    end = 0
    for slot in range(10):
        radio.send(sender.samples(slot))
        end += sum(block.samples.shape[1] for block in iter(radio.receive, None))
        assert end > delay + ofdm.slot_start(slot) - ofdm.fft_size


def test_fading_is_continuous_across_blocks_and_slots():
    received = through(make_plan({"model": "TDLA30", "doppler_hz": 2000}), carrier(hz=2e6))[0, 100:99_900]
    envelope = received * carrier(hz=-2e6)[0, 100:99_900]
    assert np.abs(np.diff(envelope)).max() < 3 * 2 * np.pi * 2000 / RATE
    assert envelope.std() > 0.5


SIGNALS = {
    "one layer": {},
    "four layers on a third of the carrier": {"ue": [{"ports": [0, 1, 2, 3], "prbs": 8, "symbols": 7}]},
    "data beside DMRS": {"dmrs": {"type": "type2", "cdm_groups_without_data": 1}},
    "precoded with PTRS": {
        "ue": [{"ports": [0, 2], "precoding": {"antenna_ports": 4, "tpmi": 1}, "ptrs": {}}]
    },
    "more layers than antennas": {"ue": [{"ports": [0, 1, 2, 3]}], "rx": 2},
    "users side by side": {"ue": [{"ports": [0], "prbs": 4}, {"ports": [0, 1], "first_prb": 12}]},
    "shaped": {"ue": [{"prbs": 12, "transform_precoding": True, "pi2bpsk": True, "mcs": 0, "shaping": True}]},
    "half the slots": {"tdd": {"pattern": "DU"}},
}


@pytest.mark.parametrize("name", SIGNALS)
def test_snr_is_signal_over_noise_in_the_allocation_at_one_antenna(name):
    sections = dict(SIGNALS[name])
    antennas = {"rx_antennas": sections.pop("rx", None)}
    clean, noisy = (make_plan({"snr_db": snr_db} | antennas, **sections) for snr_db in (200, 7))
    ofdm, sent = clean.ofdm, Transmitter(clean).frame()
    signal = through(clean, sent)
    noise = through(noisy, sent) - signal
    allocated = [
        demodulate(ofdm, signal, slot, ofdm.slot_start(slot))[
            (slice(None), *np.ix_(part.symbols, part.subcarriers))
        ]
        for slot, grants in enumerate(clean.slots)
        for grant in grants
        for part in grant.layout.parts
    ]
    assert power_db(np.concatenate([part.ravel() for part in allocated]), noise) == pytest.approx(7, abs=0.06)
    assert Truth(noisy).noise_power == pytest.approx(np.mean(np.abs(noise) ** 2), rel=0.01)


def test_qpsk_errors_in_awgn_follow_the_q_function():
    from scipy.stats import norm

    plan = make_plan({"snr_db": 6}, ue=[{"mcs": 2}])
    sender, ofdm = Transmitter(plan), plan.ofdm
    received = through(plan, np.tile(sender.frame(), 3))
    wrong = []
    for count in range(60):
        seen = demodulate(ofdm, received, count % 20, ofdm.slot_start(count))[0, 3:11]
        wrong.append(np.sign(seen.real) != np.sign(sender.grid(count % 20)[0, 3:11].real))
    assert np.mean(wrong) == pytest.approx(norm.sf(10 ** (6 / 20)), rel=0.05)


@pytest.mark.parametrize("correlation", ["low", "high"])
def test_snr_holds_on_average_with_fading_and_a_precoder(correlation):
    channel = {
        "model": "TDLC300",
        "doppler_hz": 3000,
        "correlation": correlation,
        "rx_antennas": 4,
        "snr_db": 200,
    }
    plan = make_plan(channel, ue=[{"precoding": {"antenna_ports": 2, "tpmi": 2}}])
    received = through(plan, np.tile(Transmitter(plan).frame(), 10))
    per_element = power_db(received) + 10 * np.log10(plan.ofdm.fft_size / plan.ofdm.subcarriers)
    assert per_element - 10 * np.log10(Truth(plan).noise_power) == pytest.approx(200, abs=0.3)


def test_compared_designs_get_the_same_noise_and_antennas_do_not():
    silence = np.zeros((2, 20_000), np.complex64)
    first = through(make_plan({"snr_db": 0}, ports=(0, 1)), silence)
    second = through(
        make_plan({"snr_db": 20, "model": "TDLC300"}, ports=(0, 8), dmrs={"type": "etype1"}), silence
    )
    assert abs(np.corrcoef(first[1, :20_000], second[1, :20_000])[0, 1]) == pytest.approx(1)
    assert abs(np.corrcoef(first)[0, 1]) < 0.03


@pytest.mark.parametrize("key", ["phase_noise_hz", "rx_phase_noise_hz"])
def test_phase_variance_grows_as_the_linewidth_says(key):
    received = through(make_plan({key: 200}), carrier(count=2_000_000))[0, :2_000_000]
    phase = np.unwrap(np.angle(received[::16]))
    for lag in 8, 64:
        variance = np.mean((phase[lag:] - phase[:-lag]) ** 2)
        assert variance == pytest.approx(2 * np.pi * 200 * 16 * lag / RATE, rel=0.1)


@pytest.mark.parametrize("shared", [False, True])
def test_each_antenna_group_has_its_own_oscillator(shared):
    ue = {"ports": [0, 1], "precoding": {"antenna_ports": 4, "tpmi": 6, "coherence": "partial"}}
    plan = make_plan({"phase_noise_hz": 500, "shared_oscillator": shared}, ue=[ue])
    received = through(plan, carrier(4))[:, :100_000]
    together = [np.allclose(received[0], antenna, atol=1e-5) for antenna in received]
    assert together == [True, shared, True, shared]


def test_each_ue_has_its_own_power_delay_and_offset():
    own = {"power_db": -6, "delay_ns": 500, "cfo_hz": 300}
    plan = make_plan({"cfo_hz": 1000}, ue=[{"ports": [0]}, {"ports": [2], "channel": own}])
    received, times = through(plan, carrier(2, hz=1e6))[:, 100:99_000], np.arange(100, 99_000) / RATE
    assert power_db(received[0] - np.exp(2j * np.pi * (1e6 + 1000) * times)) < -60
    late = 10 ** (-6 / 20) * np.exp(2j * np.pi * ((1e6 + 300) * (times - 500e-9) + 1000 * times))
    assert power_db(received[1] - late, late) < -60


def test_trps_differ_in_power_and_delay():
    ue = {"ports": [0, 2, 3], "multi_trp": "sdm"}
    plan = make_plan({"trp_power_db": [0, -10], "trp_delay_ns": [0, 400]}, link="downlink", ue=[ue])
    h = Truth(plan).channel(0, 0, 0, [2])[:, :, 0]
    ports = h[np.abs(h[..., 0]).argmax(axis=0), range(3)]
    assert 20 * np.log10(np.abs(ports[:, 0] / ports[0, 0])) == pytest.approx([0, -10, -10], abs=0.01)
    delays_ns = -np.angle(ports[:, 1] / ports[:, 0]) / (2 * np.pi * 30e3) * 1e9
    assert delays_ns == pytest.approx([0, 400, 400], abs=0.1)


def test_downlink_users_have_different_channels():
    ues = [{"ports": [0]}, {"ports": [2], "channel": {"power_db": -20}}]
    near, far = (
        Scene(make_plan({"model": "TDLA30"}, link="downlink", ue=ues, receiver={"ue": own})).gains(
            np.zeros(1)
        )
        for own in (0, 1)
    )
    assert power_db(far, near) == pytest.approx(-20, abs=8)
    assert not np.allclose(10 * far, near, atol=0.1)


@pytest.mark.parametrize(
    ("faults", "heard"),
    [
        ({"swap_tx": [0, 2]}, [3, 2, 1]),
        ({"swap_rx": [0, 1], "rx_gain_db": [20, 0, 0]}, [20, 1, 3]),
        ({"dead_tx": [1], "swap_tx": [1, 2]}, [1, 3, 0]),
        ({"dead_rx": [0], "tx_phase_deg": [0, 90, 180]}, [0, 2j, -3]),
    ],
)
def test_cables_and_chains(faults, heard):
    sent = carrier(3, 100) * np.float32([[1], [2], [3]])
    assert through(make_plan(faults, ports=(0, 1, 2)), sent)[:, 50] == pytest.approx(heard, abs=1e-4)


def test_image_and_dc_have_their_theoretical_levels():
    plan = make_plan({"iq_gain_db": 1, "iq_phase_deg": 5, "dc_db": -25})
    spectrum = np.fft.fft(through(plan, carrier(hz=RATE / 16))[0, :4096]) / 4096
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    rejection = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert power_db(spectrum[-256], spectrum[256]) == pytest.approx(10 * np.log10(rejection), abs=0.01)
    assert spectrum[256] == pytest.approx(Truth(plan).channel(0, 0, 0, [2])[0, 0, 0, 0], abs=1e-4)
    assert power_db(spectrum[0], Transmitter(plan).frame()) == pytest.approx(-25, abs=0.1)


def test_quantization_noise_is_a_twelfth_of_a_step_squared():
    exact, coarse = make_plan({"adc_backoff_db": 15}), make_plan({"adc_bits": 8})
    sent = Transmitter(exact).frame()
    wanted, got = through(exact, sent), through(coarse, sent)
    assert power_db(wanted[:, : sent.shape[1]]) == pytest.approx(-15, abs=0.1)
    assert power_db(got - wanted) == pytest.approx(10 * np.log10(2 * (2 / 256) ** 2 / 12), abs=0.1)


def test_clipping_is_as_frequent_as_for_a_gaussian_and_is_counted():
    from scipy.stats import norm

    plan = make_plan({"adc_backoff_db": 3})
    radio = Loopback(plan)
    radio.send(Transmitter(plan).frame())
    parts = np.concatenate([block.samples.view(np.float32) for block in iter(radio.receive, None)], axis=1)
    assert np.abs(parts).max() == 1
    assert radio.status().counters["clipped"] / parts.size == pytest.approx(2 * norm.sf(2), rel=0.05)


def test_a_buffer_may_be_refilled_after_sending():
    radio, buffer = Loopback(make_plan({})), carrier(count=20_000)
    radio.send(buffer)
    buffer[:] = 0
    assert radio.receive().samples == pytest.approx(1, abs=1e-5)


def test_status_is_labelled_and_names_what_it_cannot_honour():
    status = Loopback(make_plan({"doppler_hz": 10})).status()
    assert status.labels == ["simulated"]
    assert status.warnings == ["channel.doppler_hz has no effect on AWGN."]
    assert (
        Loopback(make_plan({"model": "TDL-A", "doppler_hz": 10, "delay_spread_ns": 30})).status().warnings
        == []
    )
    crowded = make_plan({"model": "TDLA30"}, carrier={"prbs": 21, "sample_rate_hz": 7.68e6})
    assert "sample_rate_hz" in Loopback(crowded).status().warnings[0]


@pytest.mark.parametrize(
    ("channel", "sections", "message"),
    [
        ({"tx_gain_db": [0, 1, 2]}, {}, "channel.tx_gain_db: has 3 values for 1 antennas"),
        ({"trp_power_db": [0, -3]}, {}, "the experiment has 1 TRP"),
        ({"dead_rx": [1]}, {}, "channel.dead_rx: there is no antenna 1"),
        ({"swap_tx": [0]}, {}, "two different antennas"),
        ({"doppler_hz": 1e6}, {}, "channel.doppler_hz"),
        (
            {},
            {"link": "downlink", "ue": [{"ports": [0]}, {"ports": [2], "channel": {"power_db": 3}}]},
            "receiver.ue",
        ),
    ],
)
def test_impossible_channels_are_refused(channel, sections, message):
    with pytest.raises(InputError, match=message):
        Loopback(make_plan(channel, **sections))

import numpy as np
import pytest
from scipy.signal import resample, welch

from ota.channel.scene import Scene
from ota.channel.truth import Truth
from ota.errors import InputError
from ota.radio.loopback import Loopback
from ota.tx.transmitter import Transmitter
from tests.support.loopback import demodulate, make_plan, power_db, through

DFT_S = {"transform_precoding": True, "prbs": 24}
WAVEFORMS = {
    "CP-OFDM": {},
    "DFT-s-OFDM": DFT_S | {"mcs": 4},
    "shaped": DFT_S | {"pi2bpsk": True, "mcs": 0, "shaping": True},
}


def sent_and_received(plan, frames=1):
    sent = np.tile(Transmitter(plan).frame(), frames)
    return sent, through(plan, sent)


def model_at_30_ghz(f):
    zeros = (1 + (f / 3e3) ** 2.37) * (1 + (f / 550e3) ** 2.7) * (1 + (f / 280e6) ** 2.53)
    return 10**3.2 * zeros / ((1 + f**3.3) * (1 + (f / 1.6e6) ** 3.3) * (1 + f / 30e6)) * (30 / 29.55) ** 2


@pytest.mark.parametrize(
    ("keys", "density"),
    [
        ({"phase_noise": "38.803-29.55GHz"}, model_at_30_ghz),
        (
            {"rx_phase_noise": {"psd0_db": -70, "poles_hz": [2e4], "zeros_hz": [1e6]}},
            lambda f: 1e-7 * (1 + (f / 1e6) ** 2) / (1 + (f / 2e4) ** 2),
        ),
    ],
)
def test_phase_noise_has_its_spectrum(keys, density):
    plan = make_plan(keys, carrier={"frequency_hz": 30e9})
    received = through(plan, np.ones((1, 2_000_000), np.complex64))[0, :2_000_000]
    phase = np.unwrap(np.angle(received.astype(complex)))
    frequencies, psd = welch(phase, plan.ofdm.sample_rate_hz, "blackmanharris", 1 << 16, detrend="linear")
    for low in 2e3 * 2 ** np.arange(11):
        octave = (frequencies >= low) & (frequencies < 2 * low)
        assert np.mean(psd[octave] / 2 / density(frequencies[octave])) == pytest.approx(1, abs=0.15)


def test_the_pll_model_has_the_level_worked_out_by_hand():
    from ota.channel.phase_noise import spectrum_of

    plan = make_plan({"phase_noise": "38.803-UE"}, carrier={"frequency_hz": 30e9})
    # At 10 kHz: -215 + 209.54 - 10 - 80 dB and -240 + 209.54 - 13.01 - 36.99 dB.
    # At 1 MHz: -98.47 and -113.47 dB.
    assert 10 * np.log10(spectrum_of(plan, "phase_noise")(np.array([1e4, 1e6]))) == pytest.approx(
        [-80.32, -98.33], abs=0.02
    )
    assert "second hand" in Loopback(plan).status().labels[1]


@pytest.mark.parametrize(
    ("amplifier", "curve"),
    [
        ({"backoff_db": 4}, lambda x: x / (1 + np.abs(x) ** 4) ** 0.25),
        (
            {"model": "polynomial", "backoff_db": 12, "coefficients": [2, "-0.4+0.2j"]},
            lambda x: x + (-0.2 + 0.1j) * x * np.abs(x) ** 2,
        ),
    ],
)
def test_the_amplifier_equals_its_curve_at_eight_times_the_rate(amplifier, curve):
    plan = make_plan({"amplifier": amplifier}, carrier={"prbs": 36})
    sent, received = sent_and_received(plan)
    scale = np.sqrt(36 * 12 / 512 * 10 ** (amplifier["backoff_db"] / 10))
    exact = resample(scale * curve(resample(sent, 8 * sent.shape[1], axis=1) / scale), sent.shape[1], axis=1)
    linear, ours, theirs = (
        demodulate(plan.ofdm, x, 3, plan.ofdm.slot_start(3)) for x in (sent, received, exact)
    )
    assert power_db(ours - theirs, theirs - linear) < -28


def test_low_papr_is_distorted_less_and_the_true_channel_has_the_amplifiers_gain():
    evm_db = []
    for ue in WAVEFORMS.values():
        plan = make_plan({"amplifier": {"backoff_db": 3}}, ue=[ue])
        sent, received = sent_and_received(plan)
        x, y = (
            np.stack([demodulate(plan.ofdm, s, n, plan.ofdm.slot_start(n))[0, 3:11] for n in range(20)])
            for s in (sent, received)
        )
        gain = np.vdot(x, y) / np.vdot(x, x)
        assert Truth(plan).antenna_channel(0, 0, 0, 3)[0, 0, 0] == pytest.approx(gain, abs=0.004)
        evm_db.append(power_db(y - gain * x, y))
    assert evm_db[0] > evm_db[1] + 3 > evm_db[2] + 6


def test_the_transmitters_image_and_leakage_move_with_its_offset():
    keys = {"tx_iq_gain_db": 1, "tx_iq_phase_deg": 5, "carrier_leakage_dbc": -25, "cfo_hz": 37500}
    plan = make_plan(keys, ue=[{"prbs": 6}])
    tone = np.exp(2j * np.pi * np.arange(8192) / 16).astype(np.complex64)[None]
    spectrum = np.fft.fft(through(plan, tone)[0, :4096]) / 4096
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    rejection = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert power_db(spectrum[10 - 256], spectrum[266]) == pytest.approx(10 * np.log10(rejection), abs=0.01)
    assert power_db(spectrum[10], Transmitter(plan).frame()) == pytest.approx(-25, abs=0.1)
    assert abs(spectrum[266]) == pytest.approx(
        abs(Truth(plan).channel(0, 0, 37500, [2])[0, 0, 0, 0]), abs=1e-4
    )


def test_each_antenna_group_draws_a_phase_in_each_drop():
    ue = [{"precoding": {"codebook": "codebook2"}}]
    plans = (
        make_plan({"group_phase_error_deg": 40}, ue=ue, seed=seed, carrier={"prbs": 1}) for seed in range(40)
    )
    phases = np.array(
        [np.angle(np.diag(Scene(plan).gains(np.zeros(1))[0, ..., 0]), deg=True) for plan in plans]
    )
    assert np.ptp(phases[:, [0, 1, 4, 5]], axis=1).max() == np.ptp(phases[:, [2, 3, 6, 7]], axis=1).max() == 0
    assert 35 < np.abs(phases).max() <= 40
    assert np.std(phases[:, 0] - phases[:, 2]) == pytest.approx(40 * np.sqrt(2 / 3), rel=0.25)


@pytest.mark.parametrize("model", ["AWGN", "TDLA30", "CDL-B"])
def test_an_interferer_has_its_power_and_rank(model):
    keys = {
        "model": model,
        "doppler_hz": 1500,
        "rx_antennas": 4,
        "snr_db": 40,
        "interferer": [{"inr_db": 30, "layers": 2}],
    }
    plan = make_plan(keys, carrier={"prbs": 6})
    ofdm = plan.ofdm
    received = through(plan, np.zeros((1, 10 * ofdm.frame_samples), np.complex64))
    grids = [demodulate(ofdm, received, n % 20, ofdm.slot_start(n)) for n in range(200)]
    assert power_db(grids) - 10 * np.log10(Truth(plan).noise_power) == pytest.approx(30, abs=0.7)
    values = np.linalg.svd(grids[7][:, 5, :8], compute_uv=False)
    assert values[2] < 0.3 * values[1]


def test_a_neighbouring_carrier_lies_beside_ours():
    neighbour = {"inr_db": 40, "offset_hz": 9.99e6}
    plan = make_plan({"snr_db": 30, "interferer": [neighbour]}, carrier={"sample_rate_hz": 30.72e6})
    frequencies, psd = welch(sent_and_received(plan)[1][0], 30.72e6, return_onesided=False, detrend=False)
    ours, theirs, empty = (psd[np.abs(frequencies - centre) < 3e6].mean() for centre in (0, 10e6, -10e6))
    assert 10 * np.log10(theirs / ours) == pytest.approx(10, abs=0.3)
    assert empty < ours / 100
    with pytest.raises(InputError, match=r"Raise carrier\.sample_rate_hz"):
        Loopback(make_plan({"interferer": [neighbour]}))


def test_events_do_what_their_kinds_say():
    events = [
        {"kind": "silence", "at_ms": 1, "duration_ms": 1},
        {"kind": "interference", "at_ms": 2.5, "duration_ms": 0.5, "power_db": 6},
        {"kind": "gain-step", "at_ms": 4, "power_db": -20},
        {"kind": "timing-jump", "at_ms": 5, "samples": -20_000},
        {"kind": "timing-jump", "at_ms": 8, "samples": 9000},
    ]
    plan, ms = make_plan({"event": events}), 15360
    sent, received = sent_and_received(plan)
    expected = sent[0].copy()
    expected[ms : 2 * ms] = 0
    expected[4 * ms :] *= 0.1
    expected = np.r_[expected[: 5 * ms], expected[5 * ms + 20_000 : 8 * ms], expected[8 * ms - 9000 :]]
    error = received[0, : len(expected)] - expected
    assert power_db(error[5 * ms // 2 : 3 * ms], sent) == pytest.approx(6, abs=0.2)
    assert np.abs(np.r_[error[: 5 * ms // 2], error[3 * ms :]]).max() < 1e-5
    assert not Truth(plan).channel(3, plan.ofdm.slot_start(3), 0, [2]).any()
    assert Truth(plan).channel(18, plan.ofdm.slot_start(18) - 11_000, 0, [2]) == pytest.approx(0.1, abs=1e-5)


def test_own_taps_have_their_powers_and_k_factor():
    keys = {
        "model": "taps",
        "delays_ns": [0, 500],
        "powers_db": [0, -6],
        "k_factor_db": 10,
        "doppler_hz": 100,
    }
    scene, times = Scene(make_plan(keys, ports=(0, 1))), np.arange(2000) * 1.3e-3
    gains = np.concatenate([scene.gains(some * 15.36e6) for some in np.split(times, 100)])
    assert scene.tap_delays[0] == pytest.approx([0, 7.68])
    assert np.mean(np.abs(gains) ** 2, axis=(0, 1, 2)) == pytest.approx([0.8, 0.2], rel=0.06)
    first = gains[..., 0] * np.exp(-2j * np.pi * 70 * times)[:, None, None]
    assert np.mean(np.abs(first.mean(axis=0)) ** 2) / first.var(axis=0).mean() == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"model": "taps", "delays_ns": [0, 1]}, "2 delays and 0 powers"),
        ({"event": [{"kind": "gain-step", "at_ms": 1}]}, "needs power_db"),
        ({"event": [{"kind": "silence", "at_ms": 1, "samples": 3}]}, "samples has no effect"),
        ({"amplifier": {"coefficients": [1]}}, 'need model = "polynomial"'),
        ({"amplifier": {"model": "polynomial", "coefficients": [0, 1]}}, "cannot be 0"),
        ({"phase_noise": {"psd0_db": -80, "poles_hz": [1], "pole_orders": [1, 2]}}, "a value for each"),
        ({"phase_noise": {"psd0_db": 0, "zeros_hz": [1]}}, "not swapped"),
        ({"phase_noise": "38.803"}, "38.803-29.55GHz"),
    ],
)
def test_bad_keys_are_refused(channel, message):
    with pytest.raises(InputError, match=message):
        Loopback(make_plan(channel))

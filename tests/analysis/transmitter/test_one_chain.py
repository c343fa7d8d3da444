"""Each figure against a fault of known size: EVM within 5%, 0.3 dB, 0.5 degrees, 3 ns and 2 Hz."""

import numpy as np
import pytest
import scipy.signal
from pytest import approx

from tests.support.bench import Faults, aclr_db

WAVEFORMS = {
    "cp-ofdm": {},
    "dft-s-ofdm": {"transform_precoding": True},
    "downlink": {"link": "downlink"},
    "pi/2-bpsk": {"transform_precoding": True, "pi2bpsk": True, "mcs": 0},
    "type 2 with PTRS": {"dmrs": {"type": "type2", "cdm_groups_without_data": 1}, "ptrs": {}},
}
MIX = Faults(
    iq_gain_db=0.4, iq_phase_deg=-2, leakage_dbc=-22, delay_ns=77, frequency_hz=1234, tilt_db=2, snr_db=36
)


def percent(*levels_db):
    return 100 * np.sqrt(sum(10 ** (level / 10) for level in levels_db))


@pytest.mark.parametrize("ours", [True, False])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_several_faults_at_once(bench, waveform, ours):
    measured = bench(bench.experiment(**WAVEFORMS[waveform]), MIX, ours=ours)
    layer = measured.layer
    assert measured.summary["measurement"]["evm_reference"] == ("sent" if ours else "nearest")
    assert layer["evm_percent"] == approx(percent(MIX.image_db, -MIX.snr_db), rel=0.05)
    assert layer["frequency_error_hz"] == approx(1234, abs=2)
    assert layer["carrier_leakage_dbc"] == approx(-22, abs=0.3)
    assert layer["iq_image_db"] == approx(MIX.image_db, abs=0.3)
    assert (layer["iq_gain_db"], layer["iq_phase_deg"]) == approx((0.4, -2), abs=0.1)
    assert layer["flatness_db"] == approx(2, abs=0.3)
    assert layer["noise_floor"]["evm_percent"] == approx(percent(-MIX.snr_db), rel=0.05)
    assert ("am_am_db" in measured.curves) == ours


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_a_perfect_transmitter_reads_nothing(bench, waveform):
    layer = bench(bench.experiment(**WAVEFORMS[waveform]), Faults(), slots=4).layer
    assert max(layer["evm_percent"], layer["dmrs_evm_percent"], layer["flatness_db"]) < 0.01
    assert max(layer["carrier_leakage_dbc"], layer["iq_image_db"]) < -90


@pytest.mark.parametrize(("link", "ours"), [("uplink", True), ("uplink", False), ("downlink", True)])
def test_a_gain_ramp_is_not_tracked_away(bench, link, ours):
    measured = bench(bench.experiment(link), Faults(ramp_db=1.7), ours=ours, slots=6)
    errors = 100 * np.abs(10 ** (1.7 / 20 * (np.arange(14) - 6.5) / 14) - 1)
    assert measured.layer["evm_percent"] == approx(
        np.sqrt(np.mean(np.delete(errors, [2, 11]) ** 2)), rel=0.05
    )
    assert measured.curves["evm_percent_by_symbol"][0] == approx(errors, abs=0.7)


def test_only_a_base_station_answers_for_gain_steps_between_slots(bench):
    steps = Faults(gain=lambda time: np.where(time // 5e-4 % 2, 1.05, 0.95))
    assert bench(bench.experiment("uplink"), steps).layer["evm_percent"] < 0.1
    assert bench(bench.experiment("downlink"), steps).layer["evm_percent"] == approx(5, rel=0.05)


def test_evm_shows_in_its_slot_and_on_its_subcarrier(bench):
    experiment = bench.experiment()
    samples = bench.send(experiment, Faults(), slots=8)
    spur = 0.3 / 32 * np.exp(2j * np.pi * 50 / 1024 * np.arange(15360))
    samples[0, 5 * 15360 : 6 * 15360] += spur
    curves = bench.read(experiment, samples).curves
    # The subcarrier's own equalizer takes up a chance share of the spur.
    assert curves["evm_percent_by_slot"][0] == approx(np.eye(8)[5] * 30 / np.sqrt(288), rel=0.2, abs=0.01)
    assert curves["evm_percent_by_subcarrier"][0].argmax() == 144 + 50


@pytest.mark.parametrize(
    ("link", "spoilt", "end"),
    [
        ("uplink", 24, "low"),
        ("uplink", 16, None),
        ("downlink", 20, None),
        ("downlink", 26, "low"),
        ("uplink", -26, "high"),
        ("uplink", -16, None),
    ],
)
def test_the_window_has_the_standards_width(bench, link, spoilt, end):
    """At twice the rate of the tables, a UE's FFT starts 18 and 52 samples into the prefix; a BS's at 22."""
    experiment = bench.experiment(link)
    samples = bench.send(experiment, Faults(), slots=4)
    starts = (15360 * np.arange(4)[:, None] + 16 + 1096 * np.arange(14)).ravel()
    samples[0, starts[:, None] + (np.arange(spoilt) if spoilt > 0 else 1096 + np.arange(spoilt, 0))] = 0
    layer = bench.read(experiment, samples).layer
    for each in "low", "high":
        assert (layer[f"evm_{each}_percent"] > 3) if each == end else (layer[f"evm_{each}_percent"] < 0.01)
    assert layer["evm_percent"] == max(layer["evm_low_percent"], layer["evm_high_percent"])


@pytest.mark.parametrize("ours", [True, False])
def test_an_image_outside_the_grant(bench, ours):
    faults = Faults(
        iq_gain_db=2.2, iq_phase_deg=14.4, leakage_dbc=-20, frequency_hz=-300, delay_ns=40, snr_db=40
    )
    measured = bench(bench.experiment(first_prb=1, prbs=6), faults, ours=ours)
    layer, emission = measured.layer, measured.chains[0]["emission_db"]
    assert faults.image_db == approx(-15, abs=0.1)
    assert layer["iq_image_db"] == approx(faults.image_db, abs=0.3)
    assert (layer["iq_gain_db"], layer["iq_phase_deg"]) == approx((2.2, 14.4), abs=0.2)
    assert layer["evm_percent"] == approx(1, rel=0.05)
    assert emission[1:7] == [None] * 6
    assert emission[18:23] == approx([faults.image_db] * 5, abs=0.3)
    assert emission[8:17] == approx([-40] * 9, abs=0.4)
    assert not measured.rows["iq_image_db"]["passed"]


def test_an_image_from_skew_between_i_and_q_has_a_level_and_no_gain(bench):
    experiment = bench.experiment()
    clean = bench.send(experiment, Faults(), slots=6)[0]
    turns = np.exp(-2j * np.pi * np.fft.fftfreq(len(clean), 1 / 30.72e6) * 4e-9)
    layer = bench.read(experiment, [clean.real + 1j * np.fft.ifft(np.fft.fft(clean.imag) * turns).real]).layer
    assert layer["iq_image_db"] == approx(20 * np.log10(np.pi * 4e-9 * 8.64e6 / np.sqrt(12)), abs=0.3)
    assert layer["iq_gain_db"] is None


def rapp(x):
    return x / (1 + (abs(x) / 2) ** 4) ** 0.25 * np.exp(0.02j * abs(x) ** 2)


def test_an_amplifier(bench):
    experiment = bench.experiment()
    samples = bench.send(experiment, Faults(amplifier=rapp, frequency_hz=150, delay_ns=31), size=2048)
    measured = bench.read(experiment, samples, 61.44e6)
    curves, chain, power = measured.curves, measured.chains[0], abs(samples[0]) ** 2
    shown = (curves["input_db"] >= -15) & (curves["input_db"] <= 8)
    amplitudes = 10 ** (curves["input_db"][shown] / 20)
    gains = rapp(amplitudes) / amplitudes
    assert curves["am_am_db"][0, shown] == approx(20 * np.log10(abs(gains)), abs=0.15)
    assert curves["am_pm_deg"][0, shown] == approx(np.angle(gains, deg=True), abs=0.5)
    assert chain["aclr_db"] == approx(aclr_db(samples[0], 61.44e6, 10e6, 9.375e6), abs=0.3)
    assert chain["papr_db"] == approx(10 * np.log10(power.max() / power.mean()), abs=0.05)
    assert chain["power_db"] == approx(10 * np.log10(power.mean()), abs=0.05)
    assert curves["ccdf"][0, 40] == approx(np.mean(power > 10**0.4 * power.mean()), rel=0.02)
    spectrum = np.cumsum(np.fft.fftshift(abs(np.fft.fft(samples[0])) ** 2))
    occupied = 100 * np.ptp(np.searchsorted(spectrum / spectrum[-1], [0.005, 0.995]))
    assert chain["occupied_bandwidth_hz"] == approx(occupied, rel=0.005)


def test_a_band_too_narrow_says_which_rate_is_needed(bench):
    measured = bench(bench.experiment(), Faults(), size=512, slots=2)
    assert measured.layer["aclr_db"] is None
    assert "aclr_db" not in measured.rows
    assert "ACLR needs a sample rate of 29.4 MS/s" in measured.words
    assert "only 1 ms were found" in measured.words


def test_another_recorder(bench):
    """It has an odd rate, is tuned 3 MHz low, inverts the spectrum, and starts in the middle of a slot."""
    experiment = bench.experiment()
    samples = scipy.signal.resample(bench.send(experiment, MIX, size=2048)[0], 350_000)
    samples = 3e4 * samples * np.exp(2j * np.pi * 3 / 35 * np.arange(len(samples)))
    measured = bench.read(experiment, [samples[9000:].conj()], 35e6, center=2.437e9)
    layer = measured.layer
    assert layer["evm_percent"] == approx(percent(MIX.image_db, -MIX.snr_db), rel=0.05)
    assert layer["frequency_error_hz"] == approx(1234, abs=2)
    assert (layer["carrier_leakage_dbc"], layer["iq_image_db"]) == approx((-22, MIX.image_db), abs=0.3)
    assert layer["aclr_db"][0] > 30
    assert layer["aclr_db"][1] is None


def test_idle_time_shows_in_power_and_counts_in_nothing_else(bench):
    experiment = bench.experiment(sections={"tdd": {"pattern": "DDDSU"}}, symbols=10)
    measured = bench(experiment, Faults(snr_db=40, frequency_hz=90), slots=40)
    times_ms, power_db = 1e3 * measured.curves["power_time_s"], measured.curves["power_db"][0]
    assert np.median(power_db[(times_ms % 2.5 > 2) & (times_ms % 2.5 < 2.3)]) - np.nanmedian(power_db) > 30
    assert measured.chains[0]["power_db"] == approx(10 * np.log10(288 / 1024), abs=0.3)
    assert measured.layer["frequency_error_hz"] == approx(90, abs=2)
    assert measured.summary["measurement"]["slots"] == 8


def test_spectral_shaping_counts_as_the_chains_response(bench):
    measured = bench(bench.experiment(**WAVEFORMS["pi/2-bpsk"], shaping=True), Faults(), slots=4)
    assert measured.layer["flatness_db"] == approx(20 * np.log10(1.56 / 0.44), abs=0.1)
    assert measured.layer["evm_percent"] < 0.1
    row = measured.rows["flatness_db"]
    assert (row["clause"], row["limit"], row["passed"]) == ("TS 38.101-1 6.4.2.4.1", 14, True)


def test_the_run_says_when_a_figure_is_doubtful(bench):
    noisy = bench(bench.experiment(), Faults(snr_db=18), ours=False, slots=4)
    assert "the true EVM is higher" in noisy.words
    assert "EVM fails, but noise alone" in noisy.words
    experiment = bench.experiment()
    samples = bench.send(experiment, Faults())[0]
    drifting = bench.read(experiment, [scipy.signal.resample(samples, len(samples) + 3)])
    assert "sample clocks differ" in drifting.words
    assert "clocks" not in noisy.words

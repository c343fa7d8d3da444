import json

import numpy as np
import pytest

from ota.errors import InputError, RunError
from ota.pipeline.analyze import analyze
from ota.radio.base import Block
from ota.recordings.writer import RecordingWriter
from tests.support.plans import plan_of, transmitter_of
from tests.support.recordings import analyzed, at_rate, interleave, noise, turned, write_sigmf

RATE, SLOT, CARRIER_HZ = 3.84e6, 1920, 2.44e9
EXPERIMENT = {"carrier": {"prbs": 6, "sample_rate_hz": RATE}, "ue": [{"ports": [0, 1], "mcs": 20}]}
UE, CARRIER = EXPERIMENT["ue"][0], EXPERIMENT["carrier"]
FRAME = transmitter_of(UE, carrier=CARRIER).frame() / 8
SAMPLES = np.pad(FRAME[:, : 6 * SLOT], ((0, 0), (384, 384))) + 1e-3 * noise((2, 6 * SLOT + 768))


def places(slots):
    assert all(block["crc_ok"] for slot in slots for block in slot["blocks"])
    return [(slot["slot"], slot["start_sample"]) for slot in slots]


def warned(summary, *parts):
    return all(part in " ".join(summary["warnings"]) for part in parts)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    summary, slots = analyzed(write_sigmf(tmp_path_factory.mktemp("clean") / "x", SAMPLES, RATE), EXPERIMENT)
    assert places(slots) == [(n, 384 + n * SLOT) for n in range(6)]
    assert summary["warnings"] == []
    return summary, slots


def assert_like_clean(result, clean, cfo_hz=0):
    assert places(result[1]) == places(clean[1])
    assert result[0]["evm_percent"] == pytest.approx(clean[0]["evm_percent"], rel=0.05)
    assert result[0]["cfo_hz"] == pytest.approx(cfo_hz, abs=10)


@pytest.mark.parametrize("rate", [25e6, 20e6, 3.125e6])
def test_any_sample_rate(tmp_path, clean, rate):
    samples = at_rate(SAMPLES, RATE, rate)
    result = analyzed(write_sigmf(tmp_path / "x", samples, rate), EXPERIMENT)
    if rate < RATE:  # The recorder has cut off side lobes, which no resampler brings back.
        clean = analyzed(write_sigmf(tmp_path / "y", at_rate(samples, rate, RATE), RATE), EXPERIMENT)
    assert_like_clean(result, clean)
    assert warned(result[0], "Resampled")


@pytest.mark.parametrize("inverted", ["no", "by the recorder", "by the transmitter"])
@pytest.mark.parametrize("stated", [True, False])
def test_a_carrier_off_centre(tmp_path, clean, stated, inverted):
    wide = at_rate(SAMPLES, RATE, 20e6)
    moved = turned(wide.conj() if inverted == "by the transmitter" else wide, -6.1e6, 20e6) + 0.5
    moved = moved.conj() if inverted == "by the recorder" else moved
    captures = [{"frequency": CARRIER_HZ + 6.1e6}] if stated else []
    result = analyzed(write_sigmf(tmp_path / "x", moved, 20e6, captures=captures), EXPERIMENT)
    assert_like_clean(result, clean, 0 if stated else 6.1e6 if inverted == "by the transmitter" else -6.1e6)
    assert warned(result[0], "off centre")
    assert warned(result[0], "inverted") == (inverted != "no")


def test_a_carrier_off_centre_at_the_edge_of_a_wider_band(tmp_path):
    wide = at_rate(SAMPLES, RATE, 20e6)
    others = np.fft.ifft(noise(wide.shape, 2) * (abs(np.fft.fftfreq(wide.shape[1], 1 / 20e6) - 5e6) < 3.8e6))
    moved = turned(wide + others * (2 * wide.std() / others.std()), -4e6, 20e6)
    summary, slots = analyzed(write_sigmf(tmp_path / "x", moved, 20e6), EXPERIMENT, ["receiver.decode=false"])
    assert [slot["slot"] for slot in slots] == list(range(6))
    assert summary["cfo_hz"] == pytest.approx(-4e6, abs=50)


@pytest.mark.parametrize("center_hz", [70e6, CARRIER_HZ + 1e6])
def test_a_stated_centre_that_is_wrong(tmp_path, clean, center_hz):
    result = analyzed(
        write_sigmf(tmp_path / "x", SAMPLES, RATE, captures=[{"frequency": center_hz}]), EXPERIMENT
    )
    assert_like_clean(result, clean)
    assert warned(result[0], "was ignored")


def test_an_inverted_spectrum(tmp_path, clean):
    path = write_sigmf(tmp_path / "x", SAMPLES.conj(), RATE)
    assert analyzed(path, EXPERIMENT, conjugate=True)[1] == clean[1]
    summary, slots = analyzed(path, EXPERIMENT)
    assert slots == clean[1] and warned(summary, "inverted", "--conjugate")


def test_an_inverted_burst_after_a_long_silence(tmp_path):
    samples = np.concatenate([1e-3 * noise((2, 210_000)), SAMPLES.conj()], axis=1)
    slots = analyzed(write_sigmf(tmp_path / "x", samples, RATE), EXPERIMENT)[1]
    assert places(slots) == [(n, 210_384 + n * SLOT) for n in range(6)]


def test_segments_that_continue_each_other_change_nothing(tmp_path, clean):
    captures = [{"sample_start": first} for first in (0, 1000, 5000, 5003, 9000)]
    assert analyzed(write_sigmf(tmp_path / "x", SAMPLES, RATE, captures=captures), EXPERIMENT)[1] == clean[1]


@pytest.mark.parametrize(("second", "lost"), [({"global_index": 9 * SLOT - 700}, 6), ({}, 0)])
def test_a_gap_between_segments(tmp_path, second, lost):
    samples = np.concatenate([FRAME[:, : 3 * SLOT + 500], FRAME[:, 9 * SLOT - 700 : 12 * SLOT]], axis=1)
    captures = [{"sample_start": 0}, {"sample_start": 3 * SLOT + 500, **second}]
    summary, slots = analyzed(write_sigmf(tmp_path / "x", samples, RATE, captures=captures), EXPERIMENT)
    assert [slot for slot, _ in places(slots)] == [0, 1, 2, 9, 10, 11]
    assert summary["slots_lost"] == lost


def test_nans_stop_the_analysis_unless_skipped(tmp_path):
    samples = SAMPLES.copy()
    samples[1, 384 + 2 * SLOT + 900] = np.nan
    path = write_sigmf(tmp_path / "x", samples, RATE)
    with pytest.raises(InputError, match="NaN"):
        analyze(path, EXPERIMENT, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    summary, slots = analyzed(path, EXPERIMENT, skip_nans=True)
    assert ([slot for slot, _ in places(slots)], summary["slots_lost"]) == ([0, 1, 3, 4, 5], 1)


def test_blocks_that_all_fail_get_advice(tmp_path):
    summary, _ = analyzed(write_sigmf(tmp_path / "x", SAMPLES, RATE), EXPERIMENT, ["ue.0.rnti=5"])
    assert summary["bler"] == 1 and warned(summary, "No block passed", "rnti")


def test_a_rate_too_low_for_the_experiment(tmp_path):
    with pytest.raises(InputError, match="cannot hold the experiment's bandwidth"):
        analyzed(write_sigmf(tmp_path / "x", SAMPLES, 1e6), EXPERIMENT)


def test_a_wrong_rate_is_diagnosed(tmp_path):
    (tmp_path / "x.cf32").write_bytes(interleave(at_rate(FRAME[:1], RATE, 5e6)))
    with pytest.raises(RunError, match="the sample rate is about 5"):
        analyzed(tmp_path / "x.cf32", EXPERIMENT)


def test_noise_is_a_failed_run_with_a_diagnosis(tmp_path, cli):
    outcome = cli(
        "analyze", write_sigmf(tmp_path / "x", noise((1, 20_000)), RATE), "--experiment", "first-light"
    )
    assert outcome.status == 1
    assert all(
        part in outcome.err for part in ("no signal found", "level", "best correlation", "What to try")
    )


def test_a_recorded_run_is_repeated_with_no_flags(tmp_path, cli):
    keys = ["carrier.prbs=6", "channel.snr_db=2", "receiver.harq_transmissions=4", "channel.doppler_hz=100"]
    run = cli("run", "ul-1layer", "--slots=70", "--record", "--one-process", "--out=a", "--json",
              *(f"--set={key}" for key in keys)).json  # fmt: skip
    again = analyze(tmp_path / "a", out=tmp_path / "b").summary
    assert 0 < run["throughput_fraction"] < 1 and "simulated" in again["labels"]
    for key in (
        "slots_received",
        "slots_lost",
        "evm_percent",
        "cfo_hz",
        "bler",
        "throughput_fraction",
        "labels",
    ):
        assert again[key] == run[key]
    first, second = (
        [json.loads(line)["blocks"] for line in (tmp_path / name / "slots.jsonl").read_text().splitlines()]
        for name in "ab"
    )
    assert first == second


def test_a_radios_recording_stops_where_its_run_did(tmp_path):
    writer = RecordingWriter(tmp_path / "x.sigmf-meta", plan_of(UE, carrier=CARRIER), 2, ["emulated"])
    writer.write(Block(SAMPLES, 1000))
    writer.close(slots=4)
    summary, slots = analyzed(writer.meta_path, overrides=["receiver.decode=false"])
    assert places(slots) == [(n, 1384 + n * SLOT) for n in range(4)]
    assert (summary["labels"], summary["bler"]) == (["emulated"], None)


def test_the_exported_channel_is_the_one_that_the_samples_went_through(tmp_path, cli):
    taps = noise((2, 3, 2)) * np.array([1, 0.3])[:, None, None]  # [delay in samples, rx, tx]
    sent = np.pad(8 * FRAME[:, : 3 * SLOT], ((0, 0), (500, 500)))
    heard = sum(tap @ np.roll(sent, delay, axis=1) for delay, tap in enumerate(taps))
    path = write_sigmf(tmp_path / "x", heard + 1e-3 * noise(heard.shape, 1), RATE)
    analyze(path, EXPERIMENT, overrides=["record.channel_every=1"], out=tmp_path / "run")
    assert cli("export", "run", "--out", "h.npz").status == 0
    with np.load(tmp_path / "h.npz") as exported:
        assert exported["h"].shape == (3, 3, 2, 2, 72)
        for slot, (h, start) in enumerate(zip(exported["h"], exported["start_sample"], strict=True)):
            delays = np.arange(2) + 500 + slot * SLOT - start
            turns = np.exp(-2j * np.pi * np.outer(delays, np.arange(72) - 36) / 128)
            assert np.abs(h - np.einsum("drt,dk->rtk", taps, turns)[:, :, None]).max() < 0.01
    assert "x.sigmf-meta" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")

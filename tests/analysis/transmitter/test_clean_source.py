"""The [transmitter] section's window and filter."""

import numpy as np
import pytest
from pytest import approx

import ota
from tests.support.bench import aclr_db


def looped(experiment):
    return ota.Transmitter(ota.compile_plan(experiment)).frame()


@pytest.mark.parametrize(
    ("link", "scs_khz", "prbs", "channel_hz", "width_hz", "rate"),
    [
        ("uplink", 30, 24, 10e6, 9.375e6, 30.72e6),
        ("uplink", 15, 15, 3e6, 2.715e6, 15.36e6),
        ("uplink", 60, 11, 10e6, 9.375e6, 30.72e6),
        ("downlink", 30, 51, 20e6, 19.08e6, 61.44e6),
    ],
)
def test_the_filter_gives_60_db_of_aclr_under_1_percent(
    bench, link, scs_khz, prbs, channel_hz, width_hz, rate
):
    carrier = {"scs_khz": scs_khz, "prbs": prbs, "sample_rate_hz": rate}
    experiment = bench.experiment(link, sections={"carrier": carrier, "transmitter": {"filter": True}})
    frame = looped(experiment)
    # One transform of the frame sees its two ends as joined, so a seam would count.
    assert aclr_db(frame[0], rate, channel_hz, width_hz).min() > 80
    layer = bench.read(experiment, frame, rate).layer
    assert min(layer["aclr_db"]) > 80
    assert layer["evm_percent"] < 0.5
    assert layer["flatness_db"] < 0.1


def test_the_filter_is_one_circular_convolution_without_delay(bench):
    sections = {"tdd": {"pattern": "UDDSU"}, "carrier": {"sample_rate_hz": 30.72e6}}
    plain = np.fft.fft(looped(bench.experiment(sections=sections))[0])
    shaped = np.fft.fft(looped(bench.experiment(sections=sections | {"transmitter": {"filter": True}}))[0])
    hertz = np.abs(np.fft.fftfreq(len(plain), 1 / 30.72e6))
    assert (shaped / plain)[(hertz < 4.32e6) & (abs(plain) > 10)] == approx(1, abs=0.006)
    assert np.all(abs(shaped[hertz > 5e6]) < 0.005 * abs(plain[hertz > 5e6]) + 1e-3)


def test_a_window_touches_only_the_boundaries(bench):
    carrier = {"carrier": {"sample_rate_hz": 30.72e6}}
    experiment = bench.experiment(sections=carrier | {"transmitter": {"window_ns": 1040}})
    plain, windowed = looped(bench.experiment(sections=carrier))[0], looped(experiment)[0]
    boundaries = (15360 * np.arange(20)[:, None] + [0, *(16 + 1096 * np.arange(1, 14))]).ravel()
    near = (boundaries[:, None] + np.arange(-16, 16)) % len(plain)
    assert set(np.flatnonzero(plain != windowed)) <= set(near.ravel())
    before, after = (aclr_db(each, 30.72e6, 10e6, 9.375e6).min() for each in (plain, windowed))
    assert before == approx(35, abs=1)
    assert after > before + 15
    assert bench.read(experiment, [windowed]).layer["evm_percent"] < 0.01

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.dsp.resampling import Resampler
from ota.radio.base import Block
from ota.recordings.stream import resample, shift
from tests.support.recordings import noise

RATE, PASSBAND = 15.36e6, 4.9e6


def tones(hertz, rate, count, start=0):
    return np.exp(2j * np.pi * np.outer(hertz, start + np.arange(count)) / rate).astype(np.complex64)


def converted(blocks, rate):
    return np.concatenate([block.samples for block in resample(blocks, rate, RATE, PASSBAND)], axis=1)


@pytest.mark.parametrize("rate", [25e6, 20e6, 12.5e6, 100e6 / 7, 15.360123e6, 30.72e6, 200e6])
def test_tones_in_the_band_keep_their_gain_and_phase(rate):
    hertz = [0, 1.234e6, -PASSBAND]
    output = converted([Block(tones(hertz, rate, 20_000), 0)], rate)
    assert output.shape[1] == pytest.approx(20_000 * RATE / rate + 0.5, abs=0.501)
    assert np.abs(output - tones(hertz, RATE, output.shape[1]))[:, 100:-100].max() < 10 ** (-80 / 20)


def test_nothing_aliases_into_the_band():
    output = converted([Block(tones([RATE - PASSBAND, -RATE, 24e6], 50e6, 5000), 0)], 50e6)
    assert np.abs(output[:, 100:-100]).max() < 10 ** (-80 / 20)


def test_the_kernel_equals_its_plain_reading():
    samples, resampler = noise((2, 300)), Resampler(25e6, RATE, PASSBAND)
    resampler.restart(0, 2)
    output = np.concatenate([resampler.push(samples), resampler.flush()], axis=1)
    time = np.arange(300) - np.arange(output.shape[1])[:, None] * 25e6 / RATE
    inside = np.maximum(1 - (time / resampler.reach) ** 2, 0)
    weights = np.sinc(time * RATE / 25e6) * np.i0(8.959 * np.sqrt(inside)) / np.i0(8.959) * (inside > 0)
    np.testing.assert_allclose(output, samples @ weights.T * RATE / 25e6, atol=2e-4)


@given(st.sets(st.integers(1, 999), max_size=8), st.sampled_from([25e6, 12.5e6]))
def test_chunking_changes_nothing(cuts, rate):
    samples, edges = noise((1, 1000)), [0, *sorted(cuts), 1000]
    pieces = [Block(samples[:, edges[i] : edges[i + 1]], edges[i]) for i in range(len(cuts) + 1)]
    whole = converted(shift([Block(samples, 0)], 0.1, True), rate)
    np.testing.assert_allclose(converted(shift(pieces, 0.1, True), rate), whole, atol=1e-5)


def test_time_goes_on_across_a_gap():
    start = 10**10 + 1
    blocks = [Block(tones([1e6], 25e6, 500), 0), Block(tones([1e6], 25e6, 500, start), start, True)]
    after = next(block for block in resample(blocks, 25e6, RATE, PASSBAND) if block.new_capture)
    assert after.start == 6_144_000_001
    expected = tones([1e6], RATE, after.samples.shape[1], after.start)
    np.testing.assert_allclose(after.samples[:, 50:], expected[:, 50:], atol=2e-4)


@pytest.mark.parametrize("rate_in", [15.36e6, 30.72e6])
def test_a_channel_filter_passes_the_channel_and_stops_its_neighbour(rate_in):
    def response(hertz):
        tone = np.exp(2j * np.pi * hertz / rate_in * np.arange(8000))[None].astype(np.complex64)
        output = Resampler(rate_in, 15.36e6, 4.5e6, 4.8e6).push(tone)[0]
        return (output * np.exp(-2j * np.pi * hertz / 15.36e6 * np.arange(len(output))))[1000:]

    np.testing.assert_allclose([response(4.5e6), response(-1e6)], 1, atol=2e-4)
    np.testing.assert_allclose([response(4.81e6), response(-7e6)], 0, atol=1e-4)

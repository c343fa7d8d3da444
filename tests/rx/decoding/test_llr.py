"""Soft bits, and the noise that weights them."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from ota.nr.modulation import modulate
from ota.rx.decoding import llr, local_noise
from ota.rx.decoding.ldpc_decoder import LLR_SCALE
from ota.rx.decoding.llr import LLR_CLIP, Demapper
from ota.rx.decoding.noise_screen import expected_distances
from tests.support.coding import complex_noise, random_bits

SHAPE = (1, 14, 288)
ELEMENTS = np.arange(14 * 288)


def demap(symbols, noise, elements, order):
    demapper = Demapper(symbols.shape, range(len(symbols)), elements, order, seed=None)
    return demapper.llrs(symbols[None], noise[None])[0] / LLR_SCALE


def searched_llrs(received, noise, order):
    """Max-log ratios by a search of the constellation, [bit, symbol]."""
    labels = np.array(list(itertools.product((0, 1), repeat=order)), np.uint8)
    points = np.array([modulate(np.tile(label, 2), order) for label in labels])[
        :, np.arange(len(received)) % 2
    ]
    distances = abs(received - points) ** 2 / noise
    return np.array([distances[bit == 1].min(0) - distances[bit == 0].min(0) for bit in labels.T])


def received_grid(order, true_noise):
    sent = modulate(random_bits(true_noise.size * order), order).reshape(true_noise.shape)
    return sent + complex_noise(np.random.default_rng(1), true_noise)


def assumed_noise(order, true_noise, predicted):
    """Return the noise that the demapper's ratios imply, [symbol, subcarrier]."""
    received = received_grid(order, true_noise)
    searched = searched_llrs(received.ravel(), 1, order)
    llrs = demap(received, np.full(SHAPE, predicted, np.float32), ELEMENTS, order)
    # Each PRB of a symbol has one level, which the ratios that were not clipped show.
    unclipped = abs(llrs) < LLR_CLIP
    both = (abs(each * unclipped).reshape(order, -1, 12).sum(axis=(0, 2)) for each in (searched, llrs))
    return np.repeat(np.divide(*both), 12).reshape(SHAPE[1:])


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_folding_equals_a_search_of_the_constellation(order):
    rng, power = np.random.default_rng(0), 2 * (2**order - 1) / 3
    received, noise = complex_noise(rng, np.full(1500, 2.0)), rng.uniform(0.05, 1, 1500)
    points = np.float32([*np.sqrt(power) * np.array([received.real, received.imag]), noise * power / 2])
    signs, llrs = rng.choice(np.int8([-1, 1]), (order, 1500)), np.empty((order, 1500), np.int16)
    llr._max_log.py_func(points, np.float32(1), signs, np.empty((2, 1024), np.float32), llrs)
    expected = searched_llrs(received, noise, order).clip(-LLR_CLIP, LLR_CLIP)
    np.testing.assert_allclose(llrs * signs / LLR_SCALE, expected, atol=0.51 / LLR_SCALE)


@pytest.mark.parametrize("axis_bits", [1, 2, 3, 4])
@pytest.mark.parametrize("octave", [1, 3, 5, 9])
def test_the_expected_distance_to_the_nearest_level(axis_bits, octave):
    rng, variance = np.random.default_rng(0), local_noise.LEAST_VARIANCE * 2**octave * (1 + 1 / 64)
    levels = np.arange(1 - 2**axis_bits, 2**axis_bits, 2)
    heard = rng.choice(levels, 100_000) + np.sqrt(variance) * rng.standard_normal(100_000)
    measured = np.mean(abs(heard[:, None] - levels).min(axis=1) ** 2)
    assert expected_distances(axis_bits)[32 * octave, 0] * variance == pytest.approx(measured, rel=0.03)


@pytest.mark.parametrize(("order", "noise"), [(1, 1), (2, 2), (2, 1e-4), (4, 0.1), (6, 0.05), (8, 0.005)])
def test_noise_that_is_as_predicted_needs_no_search(order, noise, monkeypatch):
    monkeypatch.setattr(llr, "local_noise_factors", None)
    faded = np.float32(noise / abs(1 + 0.9 * np.exp(0.05j * np.arange(288))) ** 2 * np.ones(SHAPE))
    received = received_grid(order, faded)
    expected = searched_llrs(received.ravel(), faded.ravel(), order).clip(-LLR_CLIP, LLR_CLIP)
    assert np.allclose(demap(received, faded * 1.2, ELEMENTS, order), expected, rtol=0.12, atol=0.02)


@pytest.mark.parametrize(("order", "snr_db"), [(1, -3), (2, 0), (4, 8), (6, 14), (8, 22)])
def test_each_layer_is_weighted_by_its_own_sinr(order, snr_db):
    layers = 1 if order == 1 else 3
    noise = np.float32(10 ** (-snr_db / 10)) * np.ones((layers, *SHAPE[1:]), np.float32)
    noise *= np.float32([1, 2, 0.5])[:layers, None, None]
    received, elements = received_grid(order, noise), ELEMENTS[288:-12]
    stream, stream_noise = (array.reshape(layers, -1)[:, elements].T.ravel() for array in (received, noise))
    expected = searched_llrs(stream, stream_noise, order).clip(-LLR_CLIP, LLR_CLIP)
    close = np.isclose(demap(received, noise, elements, order), expected, rtol=0.12, atol=0.02)
    assert close.mean() > 0.99


@pytest.mark.parametrize(("order", "noise"), [(1, 0.5), (2, 0.5), (4, 0.1), (6, 0.02), (8, 0.005)])
@pytest.mark.parametrize("error_db", [-10, -1.5, 4.5, 12])
def test_a_wrong_prediction_is_corrected(order, noise, error_db):
    found = assumed_noise(order, np.full(SHAPE, noise), noise * 10 ** (error_db / 10))
    assert abs(10 * np.log10(np.median(found) / noise)) < 1.2


@pytest.mark.parametrize(("order", "noise"), [(2, 0.2), (4, 0.05), (6, 0.01), (8, 0.002)])
@pytest.mark.parametrize("burst", [np.s_[5, :], np.s_[:, 60:72], np.s_[8:10, 120:192]])
def test_a_burst_lowers_its_own_ratios_and_no_others(order, noise, burst):
    hit = np.zeros(SHAPE[1:], bool)
    hit[burst] = True
    found = assumed_noise(order, np.where(hit, 4.0, noise)[None], noise)
    assert np.mean((found[hit] > 1) & (found[hit] < 16)) > 0.9
    assert np.mean(abs(found[~hit] / noise - 1) < 0.2) > 0.98


@pytest.mark.parametrize(
    ("order", "noise", "rise", "burst"),
    [(2, 0.3, 9, np.s_[:, :144]), (6, 0.025, 9, np.s_[:, 12:60])],
)
def test_the_screen_passes_no_interference_that_wrong_decisions_hide(order, noise, rise, burst):
    true_noise = np.full(SHAPE, noise)
    true_noise[0][burst] *= rise
    found = assumed_noise(order, true_noise, true_noise.mean())
    assert np.median(found[burst]) > 3 * np.median(found[:, 144:])


@pytest.mark.parametrize(
    ("symbol", "noise"), [(0, 0.1), (np.nan, 0.1), (np.inf, 0.1), (1, np.inf), (1, np.nan)]
)
def test_unusable_symbols_are_erased(symbol, noise):
    predicted = np.full(SHAPE, 0.1, np.float32)
    received = received_grid(4, predicted)
    received[0, 0], predicted[0, 0] = symbol, noise
    llrs = demap(received, predicted, ELEMENTS, 4)
    assert not llrs[:, :288].any()
    assert np.mean(llrs[:, 288:] != 0) > 0.99


def test_scores_are_the_likelihood_over_the_constellation():
    rng = np.random.default_rng(0)
    amplitudes = (rng.choice([-3, -1, 1, 3], (2, 240)) + 0.7 * rng.standard_normal((2, 240))).astype(
        np.float32
    )
    variances, cells = rng.uniform(0.3, 0.8, 240).astype(np.float32), np.arange(240) // 120
    scores = np.zeros((2, 24), np.float32)
    local_noise._score(amplitudes, variances.view(np.int32), cells, local_noise._likelihoods(2), scores)
    trial = variances[:, None, None] * 2.0 ** np.arange(-1, 8)[:, None]
    plain = logsumexp(
        -((amplitudes[..., None, None] - [-3, -1, 1, 3]) ** 2) / (2 * trial) - np.log(trial) / 2, -1
    )
    plain = plain.sum(0).reshape(2, 120, -1).sum(1)
    np.testing.assert_allclose(scores[:, 7:16] - scores[:, 8:9], plain - plain[:, 1:2], atol=2, rtol=0.03)

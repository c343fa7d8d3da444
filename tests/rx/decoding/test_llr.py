"""Soft bits, and the noise that weights them."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from ota.nr.modulation import modulate
from ota.rx.decoding import local_noise
from ota.rx.decoding.llr import demap, max_log
from tests.support.coding import complex_noise, random_bits

SHAPE = (1, 14, 288)
ELEMENTS = np.arange(14 * 288)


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
    llrs = demap(received, np.full(SHAPE, predicted, np.float32), ELEMENTS, order)
    return (abs(searched_llrs(received.ravel(), 1, order)).sum(0) / abs(llrs).sum(0)).reshape(SHAPE[1:])


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_folding_equals_a_search_of_the_constellation(order):
    rng, power = np.random.default_rng(0), 2 * (2**order - 1) / 3
    received, noise = complex_noise(rng, np.full(500, 2.0)), rng.uniform(0.01, 1, 500).astype(np.float32)
    amplitudes = np.float32(np.sqrt(power)) * np.array([received.real, received.imag])
    llrs = max_log(amplitudes, noise * np.float32(power / 2), order // 2)
    np.testing.assert_allclose(llrs, searched_llrs(received, noise, order), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("order", "snr_db"), [(1, -3), (2, 0), (4, 8), (6, 14), (8, 22)])
def test_each_layer_is_weighted_by_its_own_sinr(order, snr_db):
    layers = 1 if order == 1 else 3
    noise = np.float32(10 ** (-snr_db / 10)) * np.ones((layers, *SHAPE[1:]), np.float32)
    noise *= np.float32([1, 2, 0.5])[:layers, None, None]
    received, elements = received_grid(order, noise), ELEMENTS[288:-12]
    stream, stream_noise = (array.reshape(layers, -1)[:, elements].T.ravel() for array in (received, noise))
    expected = searched_llrs(stream, stream_noise, order)
    close = np.isclose(demap(received, noise, elements, order), expected, rtol=0.12, atol=1e-3)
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
    ("symbol", "noise"), [(0, 0.1), (np.nan, 0.1), (np.inf, 0.1), (1, np.inf), (1, np.nan)]
)
def test_unusable_symbols_are_erased(symbol, noise):
    predicted = np.full(SHAPE, 0.1, np.float32)
    received = received_grid(4, predicted)
    received[0, 0], predicted[0, 0] = symbol, noise
    llrs = demap(received, predicted, ELEMENTS, 4)
    assert not llrs[:, :288].any()
    assert np.isfinite(llrs).all() and llrs[:, 288:].all()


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

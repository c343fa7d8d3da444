"""Each kernel against a plain reading of what it does."""

import numpy as np
import pytest
from scipy import stats

from ota.channel import kernels
from ota.channel.interpolation import Interpolator, Resampler


def noise(key, start, count):
    samples = np.zeros(count, np.complex64)
    kernels.add_noise(samples.view(np.float32), np.uint64(key), start, 1.0)
    return samples


def random_complex(*shape):
    return np.random.default_rng(1).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def test_noise_is_box_muller_of_splitmix():
    bits = np.uint64(7) + np.arange(10**10, 10**10 + 5000, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    radius = np.sqrt(-np.log(((bits >> np.uint64(33)) + 0.5) / 2**31))
    expected = radius * np.exp(2j * np.pi * bits.astype(np.int32) / 2**32)
    np.testing.assert_allclose(noise(7, 10**10, 5000), expected, atol=1e-4)


def test_noise_is_white_circular_and_gaussian_into_the_tails():
    samples = noise(12345, 0, 2**21).astype(complex)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, abs=0.003)
    assert abs(np.mean(samples**2)) < 0.004
    assert stats.kstest(samples.real[:200_000] * 2**0.5, "norm").pvalue > 0.001
    assert np.mean(np.abs(samples.imag) * 2**0.5 > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.12)
    correlation = np.fft.ifft(np.abs(np.fft.fft(samples)) ** 2) / len(samples)
    assert np.abs(correlation[1:]).max() < 0.004


@pytest.mark.parametrize("ppm", [0, 50, -200])
@pytest.mark.parametrize("frequency", [0.05, -0.29])
def test_resampling_a_tone_gives_the_tone_at_the_new_times(ppm, frequency):
    resampler = Resampler(Interpolator(0.3), 17.4, 1 + ppm * 1e-6)
    start, stop = 10**9, 10**9 + 30_000
    tone = np.exp(2j * np.pi * frequency * np.arange(*resampler.needs(start, stop)))
    expected = np.exp(2j * np.pi * frequency * (np.arange(start, stop) - 17.4) / (1 + ppm * 1e-6))
    error = resampler.apply(tone[None].astype(np.complex64), start, stop)[0] - expected
    assert 10 * np.log10(np.mean(np.abs(error) ** 2)) < -58


@pytest.mark.parametrize("band", [0.05, 0.3, 0.41, 0.47])
def test_delay_filters_are_accurate_in_band_and_tame_outside(band):
    interpolator, delays = Interpolator(band), np.linspace(0, 1, 21)
    first, last = interpolator.span(delays)
    frequencies = np.linspace(-0.5, 0.5, 501)
    kernel = np.exp(-2j * np.pi * np.outer(np.arange(first, last + 1), frequencies))
    response = interpolator.filters(delays, last - first + 1) @ kernel
    error = response - np.exp(-2j * np.pi * np.outer(delays, frequencies))
    assert np.abs(error[:, np.abs(frequencies) <= band]).max() < 10 ** (-61 / 20)
    assert np.abs(response).max() < 1.01


def test_mix_is_a_matrix_product_in_each_bin():
    cubics, spectra, out = random_complex(3, 4, 2, 37), random_complex(3, 5, 37), random_complex(2, 5, 2, 37)
    times = np.float32([[-1, 0.2], [0.2, 0.9]])
    kernels.mix(np.stack([cubics.real, cubics.imag], axis=3), times, spectra, 3, out)
    expected = np.einsum("ebp,tprk,tbk->ebrk", times[..., None] ** np.arange(4), cubics, spectra[:, 3:])
    np.testing.assert_allclose(out[:, 3:], expected, atol=1e-4)


def test_join_fades_between_the_edges_of_each_block():
    blocks, out = random_complex(2, 3, 2, 16), np.zeros((2, 29), np.complex64)
    kernels.join(blocks, out.view(np.float32))
    early, late = blocks[..., -10:]
    expected = (early + np.arange(10) / 10 * (late - early)).swapaxes(0, 1).reshape(2, -1)[:, :29]
    np.testing.assert_allclose(out, expected, atol=1e-5)

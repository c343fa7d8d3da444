"""Each tuned kernel against a plain NumPy reading of what it computes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.nr.ofdm import Numerology
from ota.rx.equalization.cpe import CpeTracker, estimate_cpe
from ota.rx.equalization.mmse import RegionSetting, equalize_region
from ota.rx.estimation.adaptation import AdaptiveFilter
from ota.rx.estimation.cdm_sets import estimated_rows, find_cdm_sets
from ota.rx.estimation.pilots import PilotReader
from ota.rx.estimation.synthesis import Expansion, expand
from ota.rx.frontend import Alignment, Demodulator
from ota.rx.slot.detail import leakage
from ota.rx.slot.evm import CodewordMap, error_from_nearest, error_from_sent
from ota.rx.stream.buffer import SampleBuffer
from tests.support.plans import plan_of

seeds = st.integers(0, 2**32)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


@pytest.mark.parametrize("drift", [0, 5e-5])
@pytest.mark.parametrize("size", [128, 256, 384, 512, 640, 896, 1024, 1152, 1536, 1920, 4096, 6144])
def test_the_demodulator_is_a_dft_of_each_window(size, drift):
    ofdm, rng = Numerology(30, min(size // 14, 275), size, False, 3.5e9), np.random.default_rng(size)
    samples, dc = gaussian(rng, 2, 32 * size), np.complex64([0.3, -0.2j])
    starts = 1007.3 + np.array([0, ofdm.slot_lengths[4]])
    alignment = Alignment(np.array([4, 5]), starts, cfo_hz=12345.0, drift=drift, backoff=3)
    grids = Demodulator(ofdm, 2, 2).demodulate(samples, 1000, alignment, dc)

    bins = np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2
    for index, slot in enumerate(alignment.slots):
        bodies = starts[index] + ofdm.body_starts[slot] * (1 + drift) + drift * size / 2
        times = np.rint(bodies).astype(int)[:, None] - 3 + np.arange(size)
        windows = samples[:, times - 1000] - dc[:, None, None]
        turned = windows * np.exp(-2j * np.pi * 12345.0 * (times - starts[0]) / ofdm.sample_rate_hz)
        spectrum = np.zeros_like(turned)
        spectrum[..., bins] = np.fft.fft(turned)[..., bins] * 2j * np.pi * bins / size
        turned += np.fft.ifft(spectrum) * drift * (np.arange(size) - 3 - size / 2)
        expected = np.fft.fft(turned, norm="ortho")[..., bins] / ofdm.symbol_phases[slot][:, None]
        expected *= np.exp(2j * np.pi * bins * (bodies - times[:, 0])[:, None] / size)
        np.testing.assert_allclose(grids.values[index, :, :, : ofdm.subcarriers], expected, atol=2e-5)
        np.testing.assert_allclose(grids.powers[index], np.mean(np.abs(windows) ** 2, axis=(1, 2)), rtol=1e-4)


@given(seeds, st.integers(1, 9), st.integers(1, 8), st.integers(0, 3), st.integers(1, 3), st.integers(1, 7))
def test_the_equalizer_is_the_unbiased_mmse_solution(seed, antennas, wanted, others, positions, held):
    rng, layers, width, low = np.random.default_rng(seed), wanted + others, 60, 12
    grid, h = gaussian(rng, antennas, 14, width), gaussian(rng, layers + 1, antennas, positions, width)
    whitening = rng.uniform(0.5, 2, (2, antennas)).astype(np.float32)
    rows, symbols = rng.permutation(layers + 1)[:layers], np.array([0, 1, 3, 4, 5, 9, 13])
    edges = np.append(np.arange(0, len(symbols), held), len(symbols))
    weights = rng.uniform(0.3, 1, (len(edges) - 1, layers + 1, positions)).astype(np.float32)
    out, noise = (
        np.zeros((layers + 1, 14, width), np.complex64),
        np.zeros((layers + 1, 14, width), np.float32),
    )
    sums = np.zeros((2, layers + 1))
    equalize_region(
        1, grid, h, out, noise, sums, RegionSetting(whitening, rows, wanted, symbols, edges, weights, low, 48)
    )

    expected, expected_noise = np.zeros_like(out), np.zeros_like(noise)
    for index, symbol in enumerate(symbols):
        channel = np.einsum(
            "ld,lrdk,r->krl", weights[index // held, rows], h[rows, ..., low:48], whitening[1]
        )
        matched = channel.conj().swapaxes(1, 2).astype(complex)
        inverse = np.linalg.inv(matched @ channel + np.eye(layers))
        errors = np.einsum("kll->lk", inverse).real[:wanted]
        estimates = np.einsum("klr,rk,r->lk", inverse @ matched, grid[:, symbol, low:48], whitening[1])
        expected[rows[:wanted], symbol, low:48] = estimates[:wanted] / (1 - errors)
        expected_noise[rows[:wanted], symbol, low:48] = errors / (1 - errors)
    np.testing.assert_allclose(out, expected, rtol=1e-2, atol=1e-3)
    np.testing.assert_allclose(noise, expected_noise, rtol=1e-2)
    np.testing.assert_allclose(sums, [0 * sums[0], expected_noise.sum(axis=(1, 2))], rtol=1e-2)


@given(seeds, st.sampled_from([12, 24, 36, 48, 60]), st.lists(st.integers(0, 5), min_size=1, max_size=3))
def test_a_channel_is_the_weighted_sum_of_its_modes(seed, width, counts):
    rng, edges = np.random.default_rng(seed), np.cumsum([0, *counts])
    weights, basis = gaussian(rng, 2, 3, 2, 2, edges[-1]), gaussian(rng, edges[-1], width)
    rows, places, starts = rng.permutation(4)[: len(counts)], np.array([0, 2]), np.array([12, 84])
    h = np.full((4, 3, 3, 156), 7, np.complex64)
    expected = h.copy()
    expand(h, 1, Expansion(weights, basis, edges, rows, places, starts))
    for row, first, last in zip(rows, edges, edges[1:], strict=False):
        for segment, start in enumerate(starts):
            own = weights[1, :, :, segment, first:last] @ basis[first:last]
            expected[row][:, places, start : start + width] = own
    np.testing.assert_allclose(h, expected, atol=1e-4)


@pytest.mark.parametrize(("mcs", "levels"), [(0, 2), (5, 4), (11, 8), (20, 16)])
def test_error_energies_are_against_the_sent_and_the_nearest_points(mcs, levels):
    plan = plan_of({"ports": [0, 1], "mcs": mcs, "mcs_table": "qam256", "ptrs": {}}, carrier={"prbs": 7})
    rng, grant = np.random.default_rng(mcs), plan.slots[0][0]
    codeword = grant.layout.codewords[0]
    symbols, phases = gaussian(rng, 2, 14, 84), rng.uniform(-3, 3, (2, 14))
    points = (symbols * np.exp(-1j * phases[:, :, None])).reshape(2, -1)[:, codeword.elements]
    data, (from_sent, from_nearest) = CodewordMap(grant.ue, codeword, plan).elements, np.zeros((2, 2))

    unrelated = gaussian(rng, *points.shape)
    assert not error_from_sent(symbols, phases, data, unrelated, from_sent)
    np.testing.assert_allclose(from_sent, np.sum(np.abs(points - unrelated) ** 2, axis=1), rtol=1e-4)
    assert error_from_sent(
        symbols, phases, data, np.ascontiguousarray(points + unrelated, np.complex64), from_sent
    )

    side = np.arange(1 - levels, levels, 2)
    constellation = (side[:, None] + 1j * side).ravel() / np.sqrt(2 * np.mean(side**2))
    error_from_nearest(symbols, phases, data, from_nearest)
    distances = np.abs(points[..., None] - constellation).min(axis=2)
    np.testing.assert_allclose(from_nearest, np.sum(distances**2, axis=1), rtol=1e-4)


def test_the_nearest_pi2_bpsk_point_alternates_between_the_diagonals():
    plan = plan_of({"transform_precoding": True, "pi2bpsk": True, "mcs": 0, "ptrs": {}}, carrier={"prbs": 6})
    rng, grant = np.random.default_rng(0), plan.slots[0][0]
    codeword, errors = grant.layout.codewords[0], np.zeros(1)
    symbols, phases = gaussian(rng, 1, 14, 72), rng.uniform(-3, 3, (1, 14))
    error_from_nearest(symbols, phases, CodewordMap(grant.ue, codeword, plan).elements, errors)
    points = (symbols * np.exp(-1j * phases[:, :, None])).ravel()[codeword.elements]
    zeros = 1j ** (np.arange(len(points)) % 2) * (1 + 1j) / np.sqrt(2)
    assert errors[0] == pytest.approx(
        np.sum(np.minimum(abs(points - zeros), abs(points + zeros)) ** 2), rel=1e-4
    )


def test_pilots_are_read_with_their_sequence_and_time_cover_removed():
    plan = plan_of({"ports": [4]}, dmrs={"length": 2}, carrier={"prbs": 3})
    (bundle,), slots = find_cdm_sets(plan, estimated_rows(plan), list(range(20))), np.array([7, 2])
    grids = gaussian(np.random.default_rng(0), 2, 3, 14, plan.ofdm.fft_size)
    expected = np.mean(grids.reshape(2, 3, -1)[:, :, bundle.elements] / bundle.sequences[slots, None], axis=2)
    np.testing.assert_allclose(PilotReader([bundle]).read(grids, slots)[0], expected, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_pilots_coherence_is_that_of_their_lag_products_at_any_level(scale):
    plan = plan_of({"ports": [0, 1]}, dmrs={"additional_position": 1}, carrier={"prbs": 7})
    (bundle,) = find_cdm_sets(plan, estimated_rows(plan), list(range(20)))
    pilots, lag = gaussian(np.random.default_rng(0), 2, 3, *bundle.elements.shape[1:]), bundle.code_length
    products = (pilots[..., lag:] * pilots[..., :-lag].conj()).sum(axis=1).reshape(2, -1)
    coherence, delays = PilotReader([bundle]).coherence([pilots * np.float32(scale)])
    np.testing.assert_allclose(coherence, abs(products.sum(1)) ** 2 / (abs(products) ** 2).sum(1), rtol=1e-4)
    np.testing.assert_allclose(delays, -np.angle(products.sum(1)) / (2 * np.pi * 2 * lag), rtol=1e-4)


def test_the_ptrs_phase_is_the_angle_of_the_weighted_correlation():
    plan = plan_of({"ports": [0, 1], "ptrs": {"time_density": 1}}, carrier={"prbs": 12})
    rng, grant = np.random.default_rng(0), plan.slots[3][0]
    port, sent = grant.layout.ptrs[0], grant.ptrs_values[0]
    symbols, noise = gaussian(rng, 2, 14, 144), rng.uniform(1e-8, 1e-7, (2, 14, 144)).astype(np.float32)
    phases = np.zeros((2, 14))
    estimate_cpe(phases, np.zeros(2), symbols, noise, 3, CpeTracker(plan, [3]).ports[0])

    products = (
        symbols[port.layer].ravel()[port.elements] * sent.conj() / noise[port.layer].ravel()[port.elements]
    )
    expected = [np.angle(products[port.elements // 144 == symbol].sum()) for symbol in range(14)]
    np.testing.assert_allclose(phases, [expected, expected], atol=1e-4)


@given(seeds, st.integers(1, 5), st.lists(st.integers(0, 70), max_size=4))
def test_interleaved_samples_are_stored_by_antenna(seed, antennas, lengths):
    interleaved = gaussian(np.random.default_rng(seed), sum(lengths), antennas)
    buffer = SampleBuffer(antennas, 300)
    for piece in np.split(interleaved, np.cumsum(lengths, dtype=int)):
        assert buffer.append(piece.T, 0) == len(piece)
    np.testing.assert_array_equal(buffer.copy(0, len(interleaved)), interleaved.T)


@given(seeds)
def test_leakage_is_the_correlation_within_each_prb_less_chance(seed):
    rng, plan = (
        np.random.default_rng(seed),
        plan_of({"ports": [0, 1, 2], "ptrs": {}}, carrier={"prbs": 3}),
    )
    grant = plan.slots[0][0]
    codeword = CodewordMap(grant.ue, grant.layout.codewords[0], plan)
    elements, sent = codeword.positions, gaussian(rng, 3, codeword.count)
    symbols = gaussian(rng, 3, 14 * 36)
    symbols[:, elements] = 0.1 * symbols[:, elements] + (np.eye(3) + 0.1 * gaussian(rng, 3, 3)) @ sent
    powers, chance = np.zeros((2, 3, 3))
    for prb in range(3):
        inside = elements % 36 // 12 == prb
        own, errors = sent[:, inside], symbols[:, elements[inside]] - sent[:, inside]
        energies = np.sum(np.abs(own) ** 2, axis=1)
        powers += np.abs(errors @ own.conj().T / energies + np.eye(3)) ** 2 / 3
        chance += np.outer(np.sum(np.abs(errors) ** 2, axis=1) / energies, 1 / energies) / 3
    found = leakage(symbols.reshape(3, 14, 36), [codeword], [sent])
    np.testing.assert_allclose(found, np.maximum(powers - chance, chance / np.sqrt(3)), rtol=1e-3)


@pytest.mark.parametrize("snr_db", [0, 30, 40, 50, 70])
def test_the_residual_is_the_energy_of_the_pilots_less_their_fit(snr_db):
    rng, plan = np.random.default_rng(snr_db), plan_of({"ports": [0, 1]}, carrier={"prbs": 51})
    (bundle,) = find_cdm_sets(plan, estimated_rows(plan), [0])
    paths = np.exp(-2j * np.pi * np.outer([0.001, 0.004, 0.02], bundle.subcarriers))
    pilots = sum(gaussian(rng, 8, 4, 3) @ paths * cover for cover in bundle.covers) / np.sqrt(6)
    pilots = (pilots + 10 ** (-snr_db / 20) * gaussian(rng, *pilots.shape)).astype(np.complex64)
    wiener, weights, residuals = AdaptiveFilter(bundle).fit(pilots)
    errors = weights.astype(complex) @ wiener.to_pilots - pilots
    np.testing.assert_allclose(residuals, np.sum(np.abs(errors) ** 2, axis=2), rtol=0.01)

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ota.errors import RunError
from ota.radio.hardware.virtual import GUARD, MARKER, Turns, spatial_channel
from ota.radio.profile import VirtualArray
from tests.support.radios import match, next_block, on_air, small_plan

FRAME = 9600


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def band_limited(rng, antennas, occupancy):
    frame = np.fft.ifft(noise(rng, antennas, FRAME) * (abs(np.fft.fftfreq(FRAME)) < occupancy / 2))
    return (frame * np.hanning(FRAME) ** 0.2 / frame.std()).astype(np.complex64)


def captured(turns, frame, start, cycles_per_sample=0.0):
    buffer = turns.spread(frame)
    late = np.fft.ifft(np.fft.fft(buffer) * np.exp(2j * np.pi * np.fft.fftfreq(turns.period) * start))
    n = np.arange(turns.capture)
    return (late[:, n % turns.period] * np.exp(2j * np.pi * cycles_per_sample * n + 1j)).astype(np.complex64)


@settings(max_examples=20)
@given(
    size=st.sampled_from([(8, 1), (8, 2), (3, 2), (2, 2)]),
    occupancy=st.sampled_from([0.1, 0.56, 0.85]),
    share=st.floats(0, 1),
    offset=st.floats(-0.1, 0.1),
)
def test_turns_are_stacked_in_order_wherever_the_capture_begins(size, occupancy, share, offset):
    turns = Turns(*size, FRAME, occupancy)
    frame = band_limited(np.random.default_rng(1), size[0], occupancy)
    stacked = turns.stack(captured(turns, frame, share * turns.period, offset))[:, GUARD:-GUARD]
    stacked = stacked * np.exp(-2j * np.pi * offset * np.arange(FRAME))
    common = np.vdot(frame, stacked) / np.vdot(frame, frame)
    assert abs(common) == pytest.approx(1, abs=0.01)
    assert np.mean(abs(stacked - common * frame) ** 2) < 3e-4


def test_turns_are_found_at_zero_db():
    rng = np.random.default_rng(2)
    turns = Turns(8, 1, FRAME, 0.56)
    frame = band_limited(rng, 8, 0.56)
    capture = captured(turns, frame, 31_000.3) + noise(rng, 1, turns.capture).astype(np.complex64)
    stacked = turns.stack(capture)[:, GUARD:-GUARD]
    assert abs(np.vdot(frame, stacked)) / np.vdot(frame, frame).real == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("lost", [3, 40, 5000])
@pytest.mark.parametrize("turn", [0, 4, 7])
def test_a_capture_with_a_gap_is_not_stacked(turn, lost):
    turns = Turns(8, 1, FRAME, 0.56)
    capture = captured(turns, band_limited(np.random.default_rng(3), 8, 0.56), -200)
    at = 200 + turn * turns.length + MARKER + 2000
    assert (
        turns.stack(np.concatenate([capture[:, :at], capture[:, at + lost :], capture[:, :lost]], axis=1))
        is None
    )


@pytest.mark.parametrize("kind", ["noise", "tone", "silence"])
def test_no_turns_are_found_without_markers(kind):
    turns = Turns(8, 1, FRAME, 0.1)
    samples = {
        "noise": noise(np.random.default_rng(4), 1, turns.capture),
        "tone": np.exp(0.1j * np.arange(turns.capture))[None],
        "silence": np.zeros((1, turns.capture)),
    }[kind]
    assert turns.stack(samples.astype(np.complex64)) is None


def test_the_random_channel_has_its_condition_number_and_mixes_everything():
    matrix = spatial_channel(VirtualArray(condition_db=12), 8)
    assert 20 * np.log10(np.linalg.cond(matrix)) == pytest.approx(12, abs=0.01)
    assert np.sum(abs(matrix) ** 2) == pytest.approx(8, rel=1e-4)
    assert abs(matrix).min() > 0.01


@pytest.mark.parametrize("chains", [1, 2])
def test_the_known_channel_comes_back_through_a_pluto(iiod, chains):
    channels = list(range(chains))
    radio, frame = on_air(
        "pluto-virtual-8x8",
        small_plan(8),
        uri=iiod(chains=chains).uri,
        tx_channels=channels,
        rx_channels=channels,
    )
    with closing(radio):
        block = next_block(radio)
    _, matrix, rest = match(frame, block.samples[:, GUARD:-GUARD])
    known = spatial_channel(VirtualArray(), 8)
    assert rest < -35
    np.testing.assert_allclose(matrix * np.vdot(known, known) / np.vdot(known, matrix), known, atol=0.01)
    assert "spatial channel emulated" in radio.status().labels[0]


def test_no_cable_ends_the_run_with_advice(iiod):
    server = iiod(loss_db=150)
    radio, _ = on_air("pluto-virtual-8x8", small_plan(2), uri=server.uri, **{"virtual.antennas": 2})
    with pytest.raises(RunError, match=r"no signal found(.|\n)*weak"):
        next_block(radio)
    assert server.board.muted

"""Other people's slots decode to their payloads."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from ota.rx.receiver import Receiver
from tests.support.coding import complex_noise

VECTORS = sorted((Path(__file__).parents[1] / "vectors").rglob("slot*.toml"))


def through_the_air(waveform, sample_rate_hz, delay, offset_hz):
    """Return the waveform after a two-path MIMO channel, a delay, an offset and noise 40 dB down."""
    rng, antennas = np.random.default_rng(5), len(waveform)
    direct, echo = complex_noise(rng, np.ones((2, antennas + 1, antennas)))
    padded = np.pad(waveform, ((0, 0), (delay, 2000)))
    samples = np.linalg.qr(direct)[0] @ padded + 0.2 / np.sqrt(antennas) * echo @ np.roll(padded, 4, axis=1)
    samples = samples * np.exp(2j * np.pi * offset_hz / sample_rate_hz * np.arange(samples.shape[1]))
    noise = complex_noise(rng, np.full(samples.shape, 1e-4 * np.mean(abs(waveform) ** 2)))
    return (samples + noise).astype(np.complex64)


def test_all_the_slot_vectors_are_here():
    assert len(VECTORS) == 7


@pytest.mark.parametrize("air", [None, (1234, 47_300), (77, -151_000)], ids=str)
@pytest.mark.parametrize("path", VECTORS, ids=lambda path: path.stem)
def test_a_vector_decodes_as_it_is_and_after_a_delay_an_offset_and_a_mimo_channel(path, air):
    plan, vector = compile_plan(load_experiment(path)), np.load(path.with_suffix(".npz"))
    receiver, samples = Receiver(plan), vector["waveform"].astype(np.complex64)
    if air:
        samples = through_the_air(samples, plan.ofdm.sample_rate_hz, *air)
    (result,) = receiver.push(samples) + receiver.flush()
    assert result.slot == vector["slot"]
    ends = np.cumsum([block.size // 8 for block in result.blocks])
    *sent, rest = np.split(vector["payload"], ends)
    assert not rest.size
    assert [(block.crc_ok, block.sha256) for block in result.blocks] == [
        (True, hashlib.sha256(block).hexdigest()) for block in sent
    ]


@pytest.mark.parametrize("file", ["pusch_2rx.sigmf-meta", "pdsch.cf32", "sib1.cf32"])
def test_a_recording_decodes_to_the_expected_hashes(cli, reference, tmp_path, file):
    path = reference / "recordings" / file
    outcome = cli("analyze", path, "--experiment", path.with_suffix(".toml"), "--out", "run")
    assert outcome.status == 0, outcome.err
    slots = map(json.loads, (tmp_path / "run/slots.jsonl").read_text().splitlines())
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    assert [
        (slot["slot"], block["crc_ok"], block["sha256"]) for slot in slots for block in slot["blocks"]
    ] == [(slot["slot"], True, slot["sha256"]) for slot in expected]

from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from sigmf import sigmffile

from ota.plan.harq import Transmission
from tests.support.plans import transmitter_of

EXPERIMENT = """
slots = 3
carrier = { prbs = 4, scs_khz = 60 }
ue = [{ ports = [0], mcs = 0 }, { ports = [2, 3], ptrs = {}, precoding = { antenna_ports = 4, tpmi = 6 } }]
"""


@pytest.fixture
def generate(cli):
    Path("x.toml").write_text(EXPERIMENT)
    return lambda *options: cli("generate", "x.toml", *options)


def test_every_format_holds_the_same_samples(generate):
    for name in ("w.npz", "w.mat", "w.cf32", "w.sigmf-meta"):
        outcome = generate("--out", name, "--first-slot", 38, "--json")
        assert (outcome.status, outcome.json["samples"]) == (0, 3 * 14 * 137 + 2 * 4)
    arrays, matlab = np.load("w.npz"), loadmat("w.mat")
    assert arrays["slot"].tolist() == [38, 39, 0] and arrays["sample_rate_hz"] == 7.68e6
    assert arrays["grid"].shape == (3, 5, 14, 48)
    assert arrays["dmrs"].shape == arrays["ptrs"].shape == (3, 3, 14, 48)
    assert arrays["ptrs"].any(axis=(0, 2, 3)).tolist() == [False, True, False]
    for name in ("waveform", "grid", "dmrs", "ptrs"):
        np.testing.assert_array_equal(matlab[name], arrays[name])
    np.testing.assert_array_equal(np.fromfile("w.cf32", "<c8").reshape(-1, 5).T, arrays["waveform"])
    recording = sigmffile.fromfile("w.sigmf-meta")
    recording.validate()
    np.testing.assert_array_equal(recording.read_samples().T, arrays["waveform"])


def test_a_payload_replaces_only_the_first_slot(generate):
    blocks = generate("--out", "seeded.npz", "--first-slot", 5, "--json").json["transport_blocks"]
    Path("p.bin").write_bytes(bytes(sum(block["bits"] for block in blocks) // 8))
    assert generate("--out", "given.npz", "--first-slot", 5, "--payload", "p.bin").status == 0
    changed = np.load("seeded.npz")["grid"] != np.load("given.npz")["grid"]
    assert (
        changed.any(axis=(1, 2, 3)).tolist() == [True, False, False] and changed[0, :2].any(axis=(1, 2)).all()
    )


def test_a_file_of_empty_slots_is_noted(generate):
    options = "--out", "w.cf32", "--set", "tdd.pattern=DDDSU", "--json"
    assert "--first-slot 4" in generate(*options).json["notes"][-1]
    assert "--first-slot" not in str(generate(*options, "--first-slot", 2).json["notes"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--out", "w.mp3"], ".npz"),
        (["--out", "w.npz", "--first-slot", 40], "0 to 39"),
        (["--out", "w.npz", "--slots", 0], "--slots"),
        (["--out", "w.npz", "--slots", 10**6], "limit"),
        (["--out", "w.cf32", "--slots", 10**10], "free"),
        (["--out", "w.npz", "--payload", "x.toml"], "bytes"),
        (["--out", "w.npz", "--payload", "absent"], "cannot be read"),
        (["--out", "x.toml/w.npz"], "cannot be written"),
        (["--out", "w.npz", "--set", "ue.1.prbs=5"], "x.toml: ue.1.prbs"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(generate, options, words):
    outcome = generate(*options)
    assert outcome.status == 2 and words in outcome.err
    assert [path.name for path in Path().iterdir()] == ["x.toml"]


def test_cached_samples_follow_the_transmission():
    transmitter = transmitter_of({"prbs": 2})
    first = transmitter.samples(3)
    assert transmitter.samples(3, {0: (Transmission(3, 0, 0),)}) is first
    assert not np.allclose(transmitter.samples(3, {0: (Transmission(3, 2, 1),)}), first)

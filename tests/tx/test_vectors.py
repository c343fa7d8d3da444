"""The waveform against what other implementations made."""

from pathlib import Path

import numpy as np
import pytest

VECTORS = Path(__file__).parent.parent / "vectors"


def generated(cli, name, *options):
    expected = np.load(VECTORS / f"{name}.npz")
    one_slot = "--first-slot", expected["slot"], "--slots", 1
    outcome = cli("generate", VECTORS / f"{name}.toml", "--out", "x.npz", "--json", *one_slot, *options)
    assert outcome.status == 0, outcome.err
    assert outcome.json["non_standard"] == []
    return np.load("x.npz"), expected


@pytest.mark.parametrize("name", sorted(path.stem for path in VECTORS.glob("rs*.npz")))
def test_reference_signals(cli, name):
    ours, expected = generated(cli, name)
    np.testing.assert_allclose(ours["dmrs"][0], expected["dmrs"], atol=3e-3)
    np.testing.assert_allclose(ours["ptrs"][0], expected.get("ptrs", 0), atol=3e-3)


@pytest.mark.parametrize("name", sorted(path.stem for path in VECTORS.glob("slot*.npz")))
def test_coded_slots(cli, name):
    Path("payload.bin").write_bytes(np.load(VECTORS / f"{name}.npz")["payload"].tobytes())
    ours, expected = generated(cli, name, "--payload", "payload.bin")
    np.testing.assert_allclose(ours["grid"][0], expected["grid"], atol=3e-3)
    np.testing.assert_allclose(ours["waveform"], expected["waveform"], atol=3e-3)

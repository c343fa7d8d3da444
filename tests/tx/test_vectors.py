"""The waveform against what other implementations made."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

from ota.nr.coding.encoder import encode
from ota.nr.coding.transport import TransportFormat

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


@pytest.mark.parametrize(
    "line", (VECTORS / "ldpc.txt").read_text().splitlines()[2:], ids=lambda line: line.split()[0]
)
def test_every_redundancy_version_at_every_lifting_set(line):
    size, rate, order, coded_bits, *digests = line.split()
    transport = TransportFormat(int(size), float(rate), int(order), 1, int(coded_bits))
    payload = np.unpackbits(
        np.frombuffer(hashlib.shake_128(b"payload").digest(transport.size // 8), np.uint8)
    )
    coded = (np.packbits(encode(payload, transport, rv)) for rv in range(4))
    assert [hashlib.sha256(bits).hexdigest()[:12] for bits in coded] == digests

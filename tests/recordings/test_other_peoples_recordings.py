import json
import tomllib

import numpy as np
import pytest

from tests.support import least_squares
from tests.support.recordings import analyzed, at_rate, turned, write_sigmf

BITS_PER_SYMBOL = {"pusch_2rx": 6, "pdsch": 4, "sib1": 2}
NOISE_FREE_ALLOWANCE = 0.5


def load(reference, name):
    folder = reference / "recordings"
    if name == "pusch_2rx":
        samples = (
            np.fromfile(folder / f"{name}.sigmf-data", "<i2").astype("f4").view("c8").reshape(-1, 2).T / 2**15
        )
    else:
        samples = np.fromfile(folder / f"{name}.cf32", "<c8")[None]
    expected = json.loads((folder / "expected.json").read_text())[name]
    return samples, folder / f"{name}.toml", expected


@pytest.mark.parametrize(("delay", "cfo_hz"), [(0, 0), (1237, 150e3), (20_011, -150e3)])
@pytest.mark.parametrize("name", BITS_PER_SYMBOL)
def test_found_with_an_evm_no_worse_than_least_squares(reference, tmp_path, name, delay, cfo_hz):
    samples, toml, expected = load(reference, name)
    experiment = tomllib.loads(toml.read_text())
    rate = experiment["carrier"]["sample_rate_hz"]
    path = write_sigmf(tmp_path / name, turned(np.pad(samples, ((0, 0), (delay, 0))), cfo_hz, rate), rate)
    _, slots = analyzed(path, toml)
    assert [slot["slot"] for slot in slots] == [known["slot"] for known in expected]
    for slot, known in zip(slots, expected, strict=True):
        place = known["slot"], known["start_sample"], known["cfo_hz"]
        plain = least_squares.evm_percent(samples, experiment, *place, BITS_PER_SYMBOL[name])
        assert plain < 1.1 * known["plain_ls_evm_percent"]
        bound = min(plain, known["plain_ls_evm_percent"]) if name == "pusch_2rx" else NOISE_FREE_ALLOWANCE
        assert slot["evm_percent"] <= bound
        assert slot["start_sample"] - delay == pytest.approx(known["start_sample"], abs=rate / 5e6)
        assert slot["cfo_hz"] - cfo_hz == pytest.approx(known["cfo_hz"], abs=25)
        assert [(block["crc_ok"], block["sha256"]) for block in slot["blocks"]] == [(True, known["sha256"])]


@pytest.mark.parametrize("name", ["pdsch", "sib1"])
def test_inverted_off_centre_and_at_another_rate(reference, tmp_path, name):
    samples, toml, [known] = load(reference, name)
    moved = turned(at_rate(np.pad(samples, ((0, 0), (1536, 1536))), 15.36e6, 25e6), 5.2e6, 25e6)
    _, [slot] = analyzed(write_sigmf(tmp_path / name, moved.conj(), 25e6), toml)
    assert (slot["start_sample"], slot["blocks"][0]["sha256"]) == (1536, known["sha256"])
    assert slot["cfo_hz"] == pytest.approx(5.2e6, abs=25)


def test_the_command_as_designed(reference, cli):
    path = reference / "recordings" / "sib1.cf32"
    flags = ["--format", "cf32_le", "--rate", "15.36e6", "--channels", "1", "--out", "sib1", "--json"]
    outcome = cli("analyze", path, "--experiment", path.with_suffix(".toml"), *flags)
    assert outcome.status == 0
    assert (outcome.json["slots_received"], outcome.json["bler"], outcome.json["warnings"]) == (1, 0, [])
    assert outcome.json["evm_reference"] == "nearest"

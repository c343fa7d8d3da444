import json

import numpy as np
import pytest

from ota.nr import ssb
from ota.pipeline.cell_search import CellSearch, raster_points
from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints
from ota.rx.sync.ssb_search import search_ss_blocks
from tests.support.recordings import at_rate, noise, turned, write_sigmf

RATE = 15.36e6


def block_at(start, cell_id, scs_khz=30, offset_hz=0.0, count=15360):
    """Return samples in which a resource element has unit power, as has noise of unit power in each."""
    size = round(RATE / scs_khz / 1000)
    grid = np.zeros((4, size), complex)
    grid[:, np.arange(240) - 120] = ssb.block(cell_id, 0) * np.exp(1j * np.array([[0.3], [2], [4], [5]]))
    bodies = np.fft.ifft(grid, norm="ortho")
    symbols = np.concatenate([bodies[:, -size * 9 // 128 :], bodies], axis=1).ravel()
    return turned(np.pad(symbols, (start, count - start - symbols.size))[None], offset_hz, RATE)


def find_ss_blocks(path, rate=None):
    with open_recording(path, Hints(rate_hz=rate)) as recording:
        return CellSearch(recording).blocks()


def test_cell_500_beside_the_dc_spur(reference, cli):
    expected = json.loads((reference / "recordings" / "expected.json").read_text())["ssb_x300"]
    found = cli("analyze", reference / "recordings" / "ssb_x300.sigmf-meta", "--json").json
    assert (found["cell_id"], found["scs_khz"], len(found["ss_blocks"])) == (500, expected["scs_khz"], 1)
    assert found["pss_start_sample"] == pytest.approx(expected["pss_start_sample"], abs=2)
    assert found["ssb_frequency_hz"] - found["cfo_hz"] == pytest.approx(expected["ssb_frequency_hz"], abs=1)
    assert abs(found["cfo_hz"]) < 1000


def test_the_block_in_sib1_and_none_in_pdsch(reference):
    [block] = find_ss_blocks(reference / "recordings" / "sib1.cf32", rate=RATE)
    assert (block.cell_id, block.scs_khz, block.pss_start_sample) == (500, 15, 1104 + 1096)
    assert find_ss_blocks(reference / "recordings" / "pdsch.cf32", rate=RATE) == []


@pytest.mark.parametrize(
    ("cell_id", "scs_khz", "offset_hz", "start"),
    [(0, 15, -4_321_000, 0), (1007, 30, 2_007_400, 15360 - 4 * 548), (334, 30, 11_000, 5003)],
)
def test_cell_timing_and_frequency(cell_id, scs_khz, offset_hz, start):
    samples = block_at(start, cell_id, scs_khz, offset_hz) + 0.1 * noise((1, 15360)) + 30
    [block] = search_ss_blocks(samples, RATE).blocks
    assert (block.cell_id, block.scs_khz) == (cell_id, scs_khz)
    assert block.pss_start_sample == pytest.approx(start, abs=1)
    assert block.offset_hz == pytest.approx(offset_hz, abs=10 * scs_khz)


def test_at_0_db_with_an_echo():
    found = 0
    for seed in range(8):
        sent = block_at(3000 + 61 * seed, 100 + seed, offset_hz=123_456 * seed)
        samples = 0.8 * sent + 0.6j * np.roll(sent, 9) + noise(sent.shape, seed)
        cells = [block.cell_id for block in search_ss_blocks(samples.astype(np.complex64), RATE).blocks]
        assert cells in ([], [100 + seed])
        found += len(cells)
    assert found >= 6


def test_two_cells_and_no_ghosts_of_them():
    samples = block_at(1000, 17) + 0.1 * block_at(9000, 901, offset_hz=-3e6)
    assert [block.cell_id for block in search_ss_blocks(samples, RATE).blocks] == [17, 901]


@pytest.mark.parametrize(
    ("other", "delay", "offset_hz"), [(20, 0, 0), (20, 150, 300), (901, 0, 0), (901, 7, 4.32e6)]
)
def test_a_weaker_cell_at_the_same_time(other, delay, offset_hz):
    """Cells 17 and 20 share their PSS."""
    for seed in range(3):
        weaker = 10 ** (-3 / 20) * np.exp(2j * seed) * block_at(3000 + delay, other, offset_hz=offset_hz)
        samples = (block_at(3000, 17) + weaker + 0.2 * noise((1, 15360), seed)).astype(np.complex64)
        found = {block.cell_id: block.pss_start_sample for block in search_ss_blocks(samples, RATE).blocks}
        assert found == pytest.approx({17: 3000, other: 3000 + delay}, abs=2)


def test_a_late_inverted_block_20_ppm_off_at_2_66_ghz(tmp_path):
    samples = at_rate(block_at(7680, 42, 15, offset_hz=53_200), RATE, 3.84e6).conj()
    path = write_sigmf(
        tmp_path / "x", np.pad(samples, ((0, 0), (170_000, 0))), 3.84e6, captures=[{"frequency": 2660.55e6}]
    )
    with open_recording(path) as recording:
        summary = CellSearch(recording).carry_out(None)
    assert (summary["cell_id"], summary["inverted"]) == (42, True)
    assert [point["gscn"] for point in summary["gscn_candidates"]] == [6652, 6651]
    assert "6651 (with a CFO of +53.2 kHz)" in summary["warnings"][-1]


def test_never_on_noise_tones_or_a_pss_alone():
    pss_alone = block_at(1000, 17)
    pss_alone[:, 1548:] = 0
    tone, floor = turned(np.ones((1, 15360)), 1.5e6, RATE), 1e-3 * noise((1, 15360))
    for samples in (noise((2, 76800)), tone, tone + floor, pss_alone, pss_alone + floor, 0 * tone):
        assert search_ss_blocks(samples, RATE).blocks == []


def test_an_inverted_recording_at_25_msps(tmp_path, cli):
    samples = at_rate(block_at(7680, 42, offset_hz=1.44e6 + 900), RATE, 25e6).conj()
    path = write_sigmf(tmp_path / "x", samples, 25e6, captures=[{"frequency": 3_000e6}])
    [block] = find_ss_blocks(path)
    assert (block.cell_id, block.pss_start_sample, block.gscn, block.inverted) == (42, 12500, 7500, True)
    assert block.cfo_hz == pytest.approx(900, abs=50)
    outcome = cli("analyze", path, "--out", "found")
    assert "12500" in outcome.out and "inverted" in outcome.err
    assert json.loads((tmp_path / "found" / "summary.json").read_text())["cell_id"] == 42


def test_no_block_is_a_failed_run_that_says_what_to_do(tmp_path, cli):
    outcome = cli("analyze", write_sigmf(tmp_path / "x", noise((1, 7680)), 3.84e6))
    assert outcome.status == 1
    assert all(part in outcome.err for part in ("no SS block", "level", "best correlation", "--experiment"))


@pytest.mark.parametrize(
    ("gscn", "hertz"),
    [(2, 1250e3), (4607, 1842.05e6 + 1.2e6), (7498, 2999.05e6), (7499, 3000e6), (22256, 24250.08e6)],
)
def test_the_synchronization_raster(gscn, hertz):
    assert raster_points(hertz + 20e3)[0] == (gscn, pytest.approx(hertz, abs=1))

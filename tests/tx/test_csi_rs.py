"""The CSI-RS against NVIDIA Aerial's grids, and its place in the frame."""

import csv
from pathlib import Path

import numpy as np
import pytest

from ota.errors import InputError
from ota.nr.csi_rs import csi_rs
from tests.support.literal import gold
from tests.support.plans import plan_of, transmitter_of

VECTORS = Path(__file__).parent.parent / "vectors"
CASES = list(csv.DictReader((VECTORS / "csi_rs.csv").read_text().splitlines()))


def on(antennas, **keys):
    return {"precoding": {"antenna_ports": antennas, "beams": "dft"}} | keys


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_grid_is_aerials(case):
    theirs = np.load(VECTORS / "csi_rs.npz")[case["name"]]
    offsets, symbols = (list(map(int, case[key].split())) for key in ("offsets", "symbols"))
    crbs = range(int(case["first_crb"]), int(case["first_crb"]) + int(case["crbs"]))
    in_frame = [14 * int(case["slot"]) + symbol for symbol in symbols]
    ours = np.zeros_like(theirs)
    ours[:, symbols, 12 * crbs.start : 12 * crbs.stop] = csi_rs(
        offsets, in_frame, crbs, int(case["scrambling_id"])
    )
    assert np.abs(theirs).sum() > 90 and np.abs(ours - theirs).max() < 1e-3


@pytest.mark.parametrize(("antennas", "symbols"), [(2, 1), (12, 1), (16, 2), (24, 4), (32, 4)])
def test_each_antenna_sends_its_port_after_the_pdsch(antennas, symbols):
    carrier = {"prbs": 4, "first_crb": 3, "cell_id": 77}
    sections = {"link": "downlink", "carrier": carrier, "csi_rs": {"period_slots": 10, "offset_slots": 3}}
    transmitter = transmitter_of(on(antennas), **sections)
    expected = np.zeros((antennas, symbols, 48), complex)
    for port in range(antennas):
        row, group = divmod(port // 2, antennas // 2 // symbols)
        c = gold((2**10 * (14 * 13 + 14 - symbols + row + 1) * (2 * 77 + 1) + 77) % 2**31, 28)
        for n in range(3, 7):
            for k in 0, 1:
                m = 2 * n + k
                value = complex(1 - 2 * int(c[2 * m]), 1 - 2 * int(c[2 * m + 1])) / np.sqrt(2)
                expected[port, row, 12 * (n - 3) + 2 * group + k] = (-1) ** (k * (port % 2)) * value
    assert np.abs(transmitter.grid(13)[:, -symbols:] - expected).max() < 1e-6
    assert list(transmitter.plan.csi_rs) == [3, 13] and transmitter.plan.non_standard == ()
    assert transmitter.grid(13)[0, -symbols - 1].any() and transmitter.grid(12)[0, -1].all()


def test_it_keeps_to_whole_downlink_slots():
    plan = plan_of(on(4), link="downlink", tdd={"pattern": "DDDDDDDSUU"}, csi_rs={"offset_slots": 2})
    assert list(plan.csi_rs) == [2, 12]


@pytest.mark.parametrize(
    ("ue", "sections", "words"),
    [
        (on(4), {"link": "uplink"}, "only a base station"),
        (on(6), {}, "Use one of 2, 4, 8, 12"),
        (on(4, symbols=14), {}, "the PDSCH lies on the CSI-RS"),
        (on(4), {"csi_rs": {"period_slots": 8}}, "divides 20"),
        (on(4), {"csi_rs": {"period_slots": 2}}, "2 is no period"),
        (on(4), {"csi_rs": {"offset_slots": 5}}, "Use 0 to 4"),
        (on(4), {"tdd": {"pattern": "UDDDS"}}, "an offset such as 1"),
        (on(32), {"ssb": {"indices": [1]}, "carrier": {"prbs": 24}}, "meets an SS block in slot 0"),
    ],
)
def test_what_cannot_be_sent_is_refused(ue, sections, words):
    with pytest.raises(InputError, match=words):
        plan_of(ue, **{"link": "downlink", "csi_rs": {}} | sections)

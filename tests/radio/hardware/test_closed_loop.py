"""Grants that change between the captures of an emulated radio."""

from itertools import groupby

import pytest

import ota
from tests.support.radios import experiment


@pytest.mark.parametrize("processes", [False, True])
def test_the_virtual_array_changes_its_grant_between_captures(iiod, tmp_path, no_report, processes):
    server = iiod(ppm=10)
    sections = experiment(prbs=8) | {
        "ue": [ota.load_experiment("8tx").ue[0].model_dump(exclude_defaults=True)]
    }
    keys = {"radio": "pluto-virtual-8x8", "overrides": {"radio.uri": server.uri}, "processes": processes}
    run = ota.run(sections, slots=60, record=True, out=tmp_path / "run", **keys)
    held = [list(slots) for _, slots in groupby(run.slots, lambda slot: slot["grants"])]
    assert held[0][0]["grants"][0]["rank"] == 1 and held[-1][0]["grants"][0]["rank"] >= 6
    assert all(len(slots) % 20 == 0 for slots in held)
    assert run.summary["slots_lost"] == 0 and run.summary["bler"] < 0.3 and server.board.muted
    again = ota.analyze(run.path, out=tmp_path / "again")
    assert [(s["grants"], s["blocks"]) for s in again.slots] == [
        (s["grants"], s["blocks"]) for s in run.slots
    ]


@pytest.mark.parametrize("processes", [False, True])
def test_zero_forcing_parts_two_ues_on_the_virtual_arrays_antennas(iiod, tmp_path, no_report, processes):
    server = iiod(ppm=10)
    ue = {"rank": 4, "precoding": {"antenna_ports": 8, "beams": "zf"}}
    sections = experiment(prbs=8) | {"link": "downlink", "dmrs": {"type": "etype1"}, "receiver": {"ue": 1}}
    sections["ue"] = [ue | {"ports": [0, 1, 8, 9]}, ue | {"ports": [2, 3, 10, 11]}]
    keys = {"radio": "pluto-virtual-8x8", "overrides": {"radio.uri": server.uri}, "processes": processes}
    run = ota.run(sections, slots=30, record=True, out=tmp_path / "run", **keys)
    # Four antennas cannot part eight layers: only the nulls can.
    assert run.channel().shape[1:3] == (4, 4) and run.summary["evm_percent"] < 10
    assert (run.summary["slots_lost"], run.summary["bler"]) == (0, 0) and server.board.muted
    again = ota.analyze(run.path, out=tmp_path / "again")
    assert [slot["blocks"] for slot in again.slots] == [slot["blocks"] for slot in run.slots]


def test_receive_channels_that_the_ues_cannot_share_are_refused(iiod, tmp_path):
    sections = experiment(prbs=8) | {"link": "downlink", "receiver": {"ue": 0}}
    sections["ue"] = [{"precoding": {"antenna_ports": 8, "beams": "svd"}}] * 3
    keys = {"radio": "pluto-virtual-8x8", "overrides": {"radio.uri": iiod().uri}, "processes": False}
    with pytest.raises(ota.InputError, match="it has 8 for 3"):
        ota.run(sections, out=tmp_path / "run", **keys)

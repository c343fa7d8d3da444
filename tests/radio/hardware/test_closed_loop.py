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

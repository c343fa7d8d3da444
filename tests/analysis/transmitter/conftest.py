import functools
import itertools
import json

import numpy as np
import pytest

import ota
from ota.nodes.measure import measure_recording
from ota.pipeline.analyze import Analysis
from ota.recordings.reader import open_recording
from ota.recordings.recording import Hints
from tests.support.bench import transmit


class Bench:
    """Sends an experiment's grids through faulty chains, and measures the file."""

    def __init__(self, folder):
        self._folders = (folder / str(count) for count in itertools.count())

    @staticmethod
    def experiment(link="uplink", dmrs=None, sections=None, **ue):
        return {
            "link": link,
            "dmrs": {"type": "type1", "additional_position": 1, "cdm_groups_without_data": 2, **(dmrs or {})},
            "ue": [{"ports": [0], "mcs": 20, **ue}],
            "receiver": {"decode": False},
            **(sections or {}),
        }

    @staticmethod
    def send(experiment, *faults, slots=20, size=1024, ours=True):
        plan, grids = _grids(json.dumps(experiment | {"seed": 1 if ours else 7}))
        return transmit(grids[np.arange(slots) % len(grids)], faults, plan.ofdm.scs_hz, size)

    def save(self, samples):
        folder = next(self._folders)
        folder.mkdir()
        np.save(folder / "capture.npy", np.asarray(samples, np.complex64))
        return folder / "capture.npy"

    def read(self, experiment, samples, rate=30.72e6, center=None):
        path = self.save(samples)
        with open_recording(path, Hints(rate_hz=rate, center_hz=center)) as recording:
            outcome = measure_recording(
                Analysis(recording, ota.compile_plan(experiment)), path.parent / "run"
            )
        if outcome.early_end:
            raise outcome.early_end
        return Measured(outcome.run)

    def __call__(self, experiment, *faults, size=1024, **options):
        return self.read(experiment, self.send(experiment, *faults, size=size, **options), 30e3 * size)


class Measured:
    def __init__(self, run):
        self.run, self.summary = run, run.summary
        self.layers, self.chains = self.summary["transmitter"], self.summary["chains"]
        self.layer, self.coherence = self.layers[0], self.summary["coherence"]
        self.rows = {row["quantity"]: row for row in self.summary["conformance"]}
        self.words = " ".join([*self.summary["warnings"], *self.summary["measurement"]["notes"]])
        with np.load(run.path / "transmitter.npz") as file:
            self.curves = dict(file)


@functools.lru_cache(maxsize=4)
def _grids(experiment):
    plan = ota.compile_plan(json.loads(experiment))
    transmitter = ota.Transmitter(plan)
    return plan, np.array([transmitter.grid(slot) for slot in range(len(plan.slots))])


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)

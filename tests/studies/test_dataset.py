import tracemalloc

import h5py
import numpy as np
import pytest

from ota.errors import InputError
from ota.studies import dataset as module
from ota.studies.dataset import dataset
from tests.support.loopback import power_db

EXPERIMENT = {
    "carrier": {"prbs": 6},
    "tdd": {"pattern": "DU"},
    "ue": [{"ports": [0, 2], "prbs": 4, "precoding": {"antenna_ports": 4, "tpmi": 14}}],
    "channel": {
        "model": "CDL-C",
        "speed_kmh": 30,
        "rx_antennas": 4,
        "snr_db": 25,
        "cfo_hz": 3e3,
        "delay_ns": 2e6,
    },
}


def test_grids_are_the_true_channel_times_the_pilots_plus_the_stated_noise(tmp_path):
    written = dataset(EXPERIMENT, 12, tmp_path / "set.npz", workers=1)
    data = np.load(tmp_path / "set.npz")
    assert data["h"].shape == written["shapes"]["h"] == (12, 4, 2, 14, 72)
    assert data["slot"].tolist() == [*range(1, 20, 2), 1, 3]
    pilots = np.broadcast_to(data["dmrs"].any(axis=1)[:, None], data["grid"].shape)
    noise = (data["grid"] - np.einsum("drlsk,dlsk->drsk", data["h"], data["dmrs"]))[pilots]
    assert data["noise_variance"] == pytest.approx(10**-2.5)
    assert power_db(noise) == pytest.approx(-25, abs=0.25)
    assert not data["h"][..., 48:].any()
    assert power_db(data["h"][0] - data["h"][10], data["h"][0]) > -3
    assert data["labels"] == "simulated"


def test_cores_and_a_cluster_write_the_same_drops(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(module, "MAX_BATCH_DROPS", 1)
    dataset(EXPERIMENT, 7, tmp_path / "here.npz", workers=1)
    dataset(EXPERIMENT, 7, tmp_path / "cores.npz", workers=2)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "protocol": "tcp"}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, worker_dashboard_address="127.0.0.1:0", **local
    ) as cluster:
        dataset(EXPERIMENT, 7, tmp_path / "cluster.h5", scheduler=cluster.scheduler_address)
    here, cores = np.load(tmp_path / "here.npz"), np.load(tmp_path / "cores.npz")
    with h5py.File(tmp_path / "cluster.h5") as file:
        for name, axes in module.AXES.items():
            assert np.array_equal(here[name], cores[name])
            assert np.array_equal(here[name], file[name])
            assert [axis[0].name[1:] for axis in file[name].dims] == axes.split()


def test_only_a_batch_is_held_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "BATCH_BYTES", 1)
    wide = {"carrier": {"prbs": 6}, "ue": [{"ports": [0, 1, 2, 3]}]}
    dataset(wide, 1, tmp_path / "warm.npz")
    tracemalloc.start()
    dataset(wide, 24, tmp_path / "set.npz", workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "set.npz").stat().st_size / 2


@pytest.mark.parametrize(
    ("drops", "name", "message"),
    [(0, "a.npz", "too few"), (1, "a.csv", "suffix"), (10**13, "a.h5", "GB free")],
)
def test_bad_requests_leave_no_file(drops, name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        dataset(EXPERIMENT, drops, tmp_path / name)
    assert not list(tmp_path.iterdir())

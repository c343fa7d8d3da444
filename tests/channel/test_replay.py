import h5py
import numpy as np
import pytest

from ota.analysis.sounding.figures import sound
from ota.channel.truth import Truth
from ota.errors import InputError
from ota.radio.loopback import Loopback
from ota.results.export import export
from ota.tx.transmitter import Transmitter
from tests.support import air
from tests.support.loopback import demodulate, make_plan, power_db, through

SOUNDING = {"receiver": {"decode": False}, "record": {"channel_every": 1}}
PRECODED = [{"ports": [0, 2], "precoding": {"antenna_ports": 2, "tpmi": 2}}]
SLOTS = 60


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """A run through a square precoder and a weak, correlated channel of rays, with its exports."""
    folder, plan = tmp_path_factory.mktemp("lab"), make_plan({}, ue=PRECODED, **SOUNDING)
    taps = air.exponential(np.random.default_rng(0), 150, 120, 1e-2, rx=2, tx=2)
    for tap in taps:
        tap.gains = tap.gains @ [[1, 0.6], [0, 0.4]]
    run = air.stored(folder / "run", plan, air.propagate(plan, taps, SLOTS, -55, cfo_hz=4321))
    for suffix in "npz", "mat", "h5":
        export(run, folder / f"lab.{suffix}")
    return run


def replaying(path, **sections):
    return make_plan(
        {"model": "file", "file": str(path), "snr_db": 40} | sections.pop("channel", {}), **sections
    )


def test_a_replay_keeps_the_measured_figures(measured, tmp_path):
    plan = replaying(measured.path.parent / "lab.h5", ue=PRECODED, **SOUNDING)
    received = through(plan, np.tile(Transmitter(plan).frame(), SLOTS // 20))
    before, after = sound(measured), sound(air.stored(tmp_path / "again", plan, received))
    for key, tolerance in ("delay_spread_ns", 0.03), ("path_gain_db", 0.005), ("doppler_hz", 0.1):
        assert [port[key] for port in after.ports] == pytest.approx(
            [port[key] for port in before.ports], rel=tolerance
        )
    assert after.eigenvalues.mean(axis=0) == pytest.approx(before.eigenvalues.mean(axis=0), rel=0.04)
    status = Loopback(plan).status()
    assert status.labels == ["simulated", "channel replayed from lab.h5"] and not status.warnings


def test_the_true_channel_follows_a_replay_past_its_end_on_another_carrier(measured):
    sections = {"carrier": {"prbs": 12, "scs_khz": 60}, "seed": 5, "channel": {"snr_db": 200}}
    plan = replaying(measured.path.parent / "lab.npz", **sections)
    sender, start = Transmitter(plan), plan.ofdm.slot_start(163)
    seen = demodulate(plan.ofdm, through(plan, np.tile(sender.frame(), 5)), 3, start)
    assert power_db(seen - Truth(plan).channel(3, start, 0)[:, 0] * sender.grid(3), seen) < -35
    assert "first 1 of its 2" in Loopback(plan).status().warnings[0]


def test_all_formats_give_one_channel(measured):
    plans = (
        replaying(measured.path.parent / f"lab.{suffix}", ports=(0, 1)) for suffix in ("npz", "mat", "h5")
    )
    first, *others = (Truth(plan).channel(0, 0, 0, [2]) for plan in plans)
    assert all(np.allclose(first, other, atol=1e-4) for other in others)


def changed(measured, path, **changes):
    arrays = dict(np.load(measured.path.parent / "lab.npz"))
    arrays |= {name: change(arrays[name]) for name, change in changes.items()}
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    return path


def test_a_file_without_its_precoder_or_with_few_slots_warns(measured, tmp_path):
    sparse = dict.fromkeys(("h", "slot", "start_sample", "capture"), lambda values: values[::20])
    path = changed(measured, tmp_path / "old.npz", precoder=lambda _: None, **sparse)
    first, second = Loopback(replaying(path, ports=(0, 1))).status().warnings
    assert "taken as antennas" in first and "too far apart" in second


@pytest.mark.parametrize(
    ("changes", "sections", "message"),
    [
        ({"h": lambda h: h[:, :, :1], "precoder": lambda w: w[:, :1]}, {}, "precoder hides the channel"),
        ({"h": lambda h: np.where(np.arange(288) < 12, np.nan, h)}, {}, "one run of subcarriers"),
        ({"h": lambda h: 0 * h}, {}, "all zeros"),
        ({"h": lambda h: None}, {}, "has no `h`"),
        ({"h": lambda h: h[0]}, {}, "damaged"),
        ({"h": lambda h: h.astype(object)[:1]}, {}, "damaged"),
        ({"slot": lambda slots: slots + 1000}, {}, "damaged"),
        ({}, {"ports": (0, 1, 2)}, "has 2 transmit and 2 receive antennas"),
        ({}, {"carrier": {"prbs": 51}}, "measure a wider band"),
    ],
)
def test_what_cannot_be_replayed_is_refused(changes, sections, message, measured, tmp_path):
    with pytest.raises(InputError, match=f"channel.file: .*(?s:.*){message}"):
        Loopback(replaying(changed(measured, tmp_path / "bad.npz", **changes), **sections))


@pytest.mark.parametrize("name", ["absent.npz", "text.npz", "text.mat", "text.h5", "text.csv2", "other.h5"])
def test_a_file_that_is_no_export_is_refused(name, tmp_path):
    if name.startswith("text"):
        (tmp_path / name).write_text("hello " * 100)
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.create_group("h")
    with pytest.raises(InputError, match=f"channel.file: .*{name}"):
        Loopback(replaying(tmp_path / name))

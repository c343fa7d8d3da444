"""cdl_statistics.npz holds what Sionna v1.2.1 (Apache-2.0) gave over 4,000 draws of the downlink below."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ota.channel.cdl_angles import ANGLES
from ota.channel.panel import build_panel
from ota.channel.profiles import delay_profile
from ota.channel.scene import Scene
from ota.errors import InputError
from ota.experiment.channel import ArraySection
from ota.nr import codebooks
from ota.radio.loopback import Loopback
from tests.support.loopback import make_plan

SIONNA = np.load(Path(__file__).with_name("cdl_statistics.npz"))
EIGHT = [{"ports": [0], "precoding": {"antenna_ports": 8}}]


def drops(plan, count):
    for seed in range(count):
        yield Scene(replace(plan, experiment=plan.experiment.model_copy(update={"seed": seed})))


@pytest.mark.parametrize("model", ANGLES)
def test_tables_equal_the_report(model, tabulated):
    table, ours = json.loads((tabulated / "standard" / "cdl.json").read_text())[model], ANGLES[model]
    rows, profile = np.array(table["clusters"])[int(table["first_row_is_los"]) :], delay_profile(model, 1e9)
    assert np.array_equal(np.array([row.split() for row in ours.clusters.split(",")], float), rows[:, 2:])
    assert [*ours.spreads, ours.xpr_db] == [
        table[key] for key in ("c_asd", "c_asa", "c_zsd", "c_zsa", "xpr_db")
    ]
    assert profile.delays_s == pytest.approx(rows[:, 0])


@pytest.mark.parametrize("name", [name for name in SIONNA if name.endswith(("isotropic", "sector"))])
def test_covariance_and_path_powers_equal_sionnas(name):
    model, pattern = name.split("_")
    arrays = {"tx_array": {"rows": 2, "columns": 2, "pattern": pattern}, "rx_array": {"columns": 2}}
    plan = make_plan(
        {"model": model, "doppler_hz": 100} | arrays, link="downlink", ue=EIGHT, carrier={"prbs": 1}
    )
    scenes = list(drops(plan, 120))
    # Moments far apart give each drop's rays new phases against each other.
    h = np.concatenate([scene.gains(np.arange(60) * 7.7e6) for scene in scenes])
    links = h.transpose(2, 1, 0, 3).reshape(32, -1)
    theirs = SIONNA[name].reshape(32, 32)
    assert np.linalg.norm(links @ links.conj().T / len(h) - theirs) < 0.03 * np.linalg.norm(theirs)
    order = np.argsort(delay_profile(model).delays_s, kind="stable")
    assert delay_profile(model).delays_s[order] == pytest.approx(SIONNA[f"{name}_delay_s"], rel=1e-5)
    assert np.mean(np.abs(h) ** 2, axis=(0, 1, 2))[order] == pytest.approx(SIONNA[f"{name}_power"], rel=0.1)
    expected = np.einsum("rtru->ut", SIONNA[name]) / 4
    stated = np.mean([scene._paths[0].tx_covariance for scene in scenes], axis=0)
    assert np.linalg.norm(stated - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize(("link", "direction_deg"), [("downlink", 30), ("uplink", 200)])
def test_the_autocorrelation_follows_the_angles_at_the_ue(link, direction_deg, tabulated):
    table = json.loads((tabulated / "standard" / "cdl.json").read_text())["CDL-C"]
    _, power_db, _, aoa, _, zoa = np.array(table["clusters"]).T
    offsets = np.array([0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551])
    offsets = np.r_[offsets, -offsets]
    azimuths = np.radians(aoa[:, None, None] + table["c_asa"] * offsets[:, None] - direction_deg)
    zeniths = np.radians(zoa[:, None, None] + table["c_zsa"] * offsets)
    shifts_hz = 60 / 3.6 * 3.5e9 / 299792458 * np.sin(zeniths) * np.cos(azimuths)
    channel = {"model": "CDL-C", "speed_kmh": 60, "direction_deg": direction_deg}
    plan = make_plan(channel, link=link, carrier={"prbs": 1, "frequency_hz": 3.5e9})
    h = np.stack([scene.gains(np.arange(300) * 1e-3 * plan.ofdm.sample_rate_hz) for scene in drops(plan, 40)])
    for lag in 1, 2, 4, 8:
        theory = np.average(
            np.exp(2e-3j * np.pi * shifts_hz * lag).mean(axis=(1, 2)), weights=10 ** (power_db / 10)
        )
        assert np.mean(h[:, lag:] * h[:, :-lag].conj()) / np.mean(np.abs(h) ** 2) == pytest.approx(
            theory, abs=0.04
        )


def test_the_uplink_is_the_downlink_run_backwards():
    base, ue = (
        {"rows": 2, "columns": 2, "pattern": "sector", "downtilt_deg": 10},
        {"columns": 1, "bearing_deg": 20},
    )
    common, moments = {"model": "CDL-D", "speed_kmh": 30}, np.array([0, 1e5])
    down = make_plan(common | {"tx_array": base, "rx_array": ue}, link="downlink", ue=EIGHT)
    up = make_plan(common | {"tx_array": ue, "rx_array": base}, ports=(0, 1))
    np.testing.assert_allclose(Scene(up).gains(moments), Scene(down).gains(moments).swapaxes(1, 2), atol=1e-5)


@pytest.mark.parametrize(("codebook", "rows"), [("codebook1_ng1n4n1", 1), ("codebook1_ng1n2n2", 2)])
def test_every_beam_of_a_codebook_points_somewhere_with_full_gain(codebook, rows):
    panel = build_panel(ArraySection(rows=rows), 8, "tx_array", True)
    azimuths, zeniths = np.radians(np.meshgrid(np.arange(-90, 91, 2), np.arange(0, 181, 2)))
    fields = panel.response(azimuths, zeniths).reshape(-1, 8, 2)
    for precoder in codebooks.precoders(codebook, 1).values():
        if (
            rows == 1 or precoder[0] == precoder[1] or precoder[0] == precoder[2]
        ):  # The last lies out of sight.
            assert (np.abs(precoder[:, 0] @ fields) ** 2).sum(axis=1).max() == pytest.approx(4, rel=0.01)
    for group in codebooks.coherent_groups("codebook3"):
        assert np.array_equal(*panel.positions[list(group)])


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_ues_azimuth_turns_its_line_of_sight_at_the_base_station(link):
    base, own = ("rx_array", "tx_array") if link == "uplink" else ("tx_array", "rx_array")
    arrays = {
        base: {"columns": 8, "polarizations": 1, "slant_deg": 0},
        own: {"columns": 1, "polarizations": 1},
    }
    steps = []
    for azimuth in 0, 30, -30:
        ue = {
            "precoding": {"antenna_ports": 1 if link == "uplink" else 8},
            "channel": {"azimuth_deg": azimuth},
        }
        plan = make_plan({"model": "CDL-E"} | arrays, link=link, ue=[ue])
        direct = Scene(plan).gains(np.zeros(1))[0, :, :, 0].ravel()
        steps.append(np.angle(np.vdot(direct[:-1], direct[1:])))
    # Half a wavelength apart, and at CDL-E's zenith of 99.6 degrees.
    step = np.pi * np.sin(np.radians(30)) * np.sin(np.radians(99.6))
    assert steps == pytest.approx([0, step, -step], abs=0.03)
    idle = make_plan({"model": "TDLA30"}, ue=[{"channel": {"azimuth_deg": 30}}])
    assert Scene(idle).warnings() == ["ue.0.channel.azimuth_deg has no effect on TDLA30."]


def test_a_tilted_and_turned_sector_has_its_gain_on_its_axis():
    panel = build_panel(ArraySection(pattern="sector", bearing_deg=40, downtilt_deg=15), 1, "tx_array", True)
    fields = panel.response(np.radians([40.0, 40, 220]), np.radians([105.0, 72.5, 75]))
    assert 20 * np.log10(np.abs(fields[:, 0, 0])) == pytest.approx([8, 5, -22])


def test_each_trp_has_its_own_panel_and_draw():
    ue = {"ports": [0, 1, 2, 3], "multi_trp": "sdm"}
    scene = Scene(make_plan({"model": "CDL-B", "tx_array": {"columns": 1}}, link="downlink", ue=[ue]))
    first, second = scene.gains(np.zeros(1))[0].reshape(2, -1)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.5


def test_bad_geometry_is_refused_and_a_codebook_on_another_panel_is_named():
    with pytest.raises(
        InputError, match=r"channel.tx_array: a panel with rows = 3 cannot have the 8 antennas"
    ):
        Loopback(make_plan({"model": "CDL-A", "tx_array": {"rows": 3}}, ue=EIGHT))
    with pytest.raises(InputError, match="Use at most 179 km"):
        Loopback(make_plan({"model": "CDL-A", "speed_kmh": 500}, carrier={"frequency_hz": 30e9}))
    ue = [{"precoding": {"codebook": "codebook1_ng1n2n2"}}]
    assert "rows = 2" in Loopback(make_plan({"model": "CDL-A"}, ue=ue)).status().warnings[0]
    assert not Loopback(make_plan({"model": "CDL-A", "tx_array": {"rows": 2}}, ue=ue)).status().warnings

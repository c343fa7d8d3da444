import json
import tomllib

import numpy as np
import pytest

import ota
from ota.nr.sequences import gold_qpsk
from ota.pipeline.detect import detect, explain
from ota.recordings.reader import open_recording
from tests.support.grants import mistakes, record_random_grant, sent, spoiled
from tests.support.recordings import analyzed, at_rate, noise, turned, write_sigmf

CENTRE = [{"sample_start": 0, "frequency": 3.6e9}]


def experiment(ue=(), dmrs=(), carrier=(), **more):
    return {
        "seed": 99,
        "carrier": {"prbs": 24, "frequency_hz": 3.6e9, "cell_id": 77} | dict(carrier),
        "dmrs": dict(dmrs),
        "ue": [{"ports": [0], "mcs": 12, "rnti": 4321, "first_prb": 3, "prbs": 12} | dict(ue)],
    } | more


def recorded(folder, settings, antennas=2, slots=6):
    samples, plan = sent(settings, 3, slots)
    rate = plan.ofdm.sample_rate_hz
    samples = spoiled(samples, rate, np.random.default_rng(1), antennas, 30, cfo_hz=21e3, delay=700.4)
    return write_sigmf(folder / "x", samples, rate, captures=CENTRE), plan


@pytest.mark.parametrize("seed", range(12))
def test_a_random_grant(tmp_path, seed):
    path, plan = record_random_grant(tmp_path / "x", seed)
    summary = detect(path)
    assert (mistakes(plan, summary), summary["warnings"], summary["other_grants"]) == ({}, [], [])
    assert summary["inverted"] == (seed % 5 == 4)


@pytest.mark.parametrize("name", ["pusch_2rx.sigmf-meta", "pdsch.cf32", "sib1.cf32"])
def test_other_peoples_recordings_with_no_hints(reference, tmp_path, name):
    path, stem = tmp_path / name, name.partition(".")[0]
    for source in (reference / "recordings").glob(f"{stem}.*"):
        (tmp_path / source.name).symlink_to(source)
    expected = json.loads((reference / "recordings" / "expected.json").read_text())[stem]
    summary = detect(path, out=tmp_path / "found.toml")
    found, known = (analyzed(path, tmp_path / toml)[0] for toml in ("found.toml", f"{stem}.toml"))
    assert (summary["slot"], found["slots_received"]) == (expected[0]["slot"], len(expected))
    assert found["evm_percent"] == pytest.approx(known["evm_percent"], rel=0.1)
    ue = tomllib.loads((tmp_path / f"{stem}.toml").read_text())["ue"][0]
    if stem != "sib1":
        summary = detect(path, overrides={"ue.0.rnti": ue["rnti"]})
    assert summary["settings"]["ue.0.mcs"]["source"] == "found"
    slots = analyzed(path, summary["experiment"])[1]
    assert [slot["blocks"][0]["sha256"] for slot in slots] == [each["sha256"] for each in expected]


@pytest.mark.parametrize(
    ("settings", "antennas"),
    [
        (experiment({"ports": [0, 1, 8]}, {"type": "etype1"}), 4),
        (
            experiment(
                {"ports": [0, 1, 2, 3, 8, 9, 10, 11], "mcs": [4, 12], "first_prb": 4},
                {"type": "etype1"},
                link="downlink",
            ),
            8,
        ),
        (experiment({"ports": [2, 4]}, {"type": "type2", "low_papr_r16": True}, strict=False), 2),
        (experiment({"ports": [0], "mcs": 2}, {"cdm_groups_without_data": 1}), 1),
        (experiment({"prb_set": [0, 1, 2, 3, 8, 9, 20, 21], "first_prb": 0, "prbs": None}), 1),
        (experiment({"transform_precoding": True, "pi2bpsk": True, "mcs": 0}), 1),
        (experiment({"ports": [0, 1], "ptrs": {"association": 1}}, {"symbols": [1, 6, 12]}), 2),
        (experiment(carrier={"scs_khz": 60, "cyclic_prefix": "extended"}), 1),
    ],
    ids=["rel-18", "8 layers", "rel-16", "no gaps", "prb_set", "pi/2-BPSK", "any symbols", "extended"],
)
def test_rarer_grants(tmp_path, settings, antennas):
    path, plan = recorded(tmp_path, settings, antennas, slots=4)
    summary = detect(path)
    assert (mistakes(plan, summary), summary["warnings"]) == ({}, [])


def test_off_centre_inverted_at_another_rate_beside_a_spur(tmp_path):
    samples, plan = sent(experiment(), 7, 6)
    moved = turned(at_rate(np.pad(samples, ((0, 0), (1536, 1536))), 15.36e6, 25e6), 5.2e6 + 9e3, 25e6)
    moved = (moved + 0.03 * noise(moved.shape) + 3).conj()
    path = write_sigmf(tmp_path / "x", moved, 25e6, captures=[{"frequency": 3.6e9 - 5.2e6}])
    summary = detect(path)
    assert (mistakes(plan, summary), summary["inverted"], summary["slot"]) == ({}, True, 7)
    assert (summary["start_sample"], summary["cfo_hz"]) == (
        pytest.approx(2500, abs=4),
        pytest.approx(9e3, abs=50),
    )
    assert analyzed(path, summary["experiment"])[0]["evm_percent"] < 3


def test_other_grants_are_listed_and_a_partial_experiment_chooses(tmp_path):
    settings = experiment()
    settings["ue"].append({"ports": [0], "first_prb": 15, "prbs": 6, "dmrs": {"scrambling_ids": [40000]}})
    path, _ = recorded(tmp_path, settings)
    summary = detect(path)
    [other] = summary["other_grants"]
    assert (
        summary["experiment"]["ue"][0]["prbs"],
        other["scrambling_id"],
        other["first_crb"],
        other["prbs"],
    ) == (12, 40000, 15, 6)
    chosen = detect(path, {"dmrs": {"scrambling_ids": [40000], "n_scid": 1}})
    assert chosen["experiment"]["ue"][0]["first_prb"] == 15
    assert chosen["warnings"][0] == "dmrs.n_scid is 1, and the samples show 0."


def test_an_echo_of_a_microsecond(tmp_path):
    samples, plan = sent(experiment(), 0, 4)
    samples = samples + 0.7 * np.roll(samples, 15) + 0.05 * noise(samples.shape)
    assert mistakes(plan, detect(write_sigmf(tmp_path / "x", samples, 15.36e6, captures=CENTRE))) == {}


def test_each_hop_is_a_grant(tmp_path):
    summary = detect(recorded(tmp_path, experiment({"frequency_hopping": "intra-slot", "prbs": 8}))[0])
    [other], ue = summary["other_grants"], summary["experiment"]["ue"][0]
    hops = {(ue["first_prb"], ue["first_symbol"]), (other["first_crb"], other["first_symbol"])}
    assert (hops, summary["slots_seen"], len(other["slots"])) == ({(3, 0), (15, 7)}, 6, 6)


def test_the_command_finds_the_mcs_only_with_the_rnti(tmp_path, cli):
    path, _ = recorded(tmp_path, experiment())
    assert "16QAM was found" in cli("detect", path, "--out", "blind.toml").out
    lines = (tmp_path / "blind.toml").read_text().splitlines()
    assert all(
        any(f" # {source}" in line for source in ("found", "assumed")) for line in lines if " = " in line
    )
    assert analyzed(path, tmp_path / "blind.toml")[0]["blocks"] == 0
    wrong = cli("detect", path, "--set", "ue.0.rnti=1", "--set", "ue.0.mcs=12", "--json").json
    assert not wrong["experiment"]["receiver"]["decode"] and "No MCS passes" in wrong["warnings"][0]
    right = cli("detect", path, "--set", "ue.0.rnti=4321", "--out", "found.toml", "--json").json
    assert [right["settings"][key]["source"] for key in ("ue.0.rnti", "ue.0.mcs")] == ["given", "found"]
    summary = analyzed(path, tmp_path / "found.toml")[0]
    assert (right["experiment"]["ue"][0]["mcs"], summary["blocks"], summary["block_errors"]) == (12, 6, 0)
    assert cli("detect", path, "--out", path).status == 2


def lte(is_uplink):
    """5 ms of 5 MHz of QPSK: with CRS (TS 36.211 6.10.1), or as SC-FDMA with DMRS and SRS."""
    rng, k = np.random.default_rng(0), np.arange(300)
    grid = np.exp(1j * np.pi * (rng.integers(4, size=(70, 300)) / 2 + 0.25))
    if is_uplink:
        grid = np.fft.fft(grid, norm="ortho")
        grid[3::7] = np.exp(-1j * np.pi * 9 * (k % 293) * (k % 293 + 1) / 293)
        m = k // 2 % 149
        grid[13::14] = np.sqrt(2) * np.exp(-1j * np.pi * 5 * m * (m + 1) / 149) * (k % 2 == 0)
    for t in range(70 * (not is_uplink)):
        if t % 7 in (0, 4):
            c_init = 2**10 * (7 * (t // 7 + 1) + t % 7 + 1) * (2 * 77 + 1) + 2 * 77 + 1
            grid[t, (77 + 3 * (t % 7 == 4)) % 6 :: 6] = gold_qpsk(c_init, 135)[85:]
    bins = k - 149.5 if is_uplink else k - 150 + (k >= 150)
    waves = np.exp(2j * np.pi * np.outer(bins, np.arange(-40, 512)) / 512) / np.sqrt(512)
    return np.concatenate([row[4 * (t % 7 > 0) :] for t, row in enumerate(grid @ waves)])[None]


@pytest.mark.parametrize("kind", ["noise", "silence", "tone", "LTE downlink", "LTE uplink"])
def test_nothing_is_found_where_there_is_no_grant(tmp_path, kind):
    floor = 0.03 * noise((1, 38400))
    samples = {"noise": floor, "silence": 0 * floor, "tone": floor + turned(np.ones_like(floor), 1e5, 7.68e6)}
    path = write_sigmf(
        tmp_path / "x", samples[kind] if kind in samples else floor + lte("up" in kind), 7.68e6
    )
    with pytest.raises(ota.RunError, match="no NR grant found"):
        detect(path)


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    return recorded(tmp_path_factory.mktemp("known"), experiment(), slots=3)[0]


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("carrier.scs_khz", 15, "carrier.scs_khz is 15, and the samples show 30"),
        ("carrier.cell_id", 78, "dmrs.scrambling_ids is [78, 78], and the samples show [77, 77]"),
        ("carrier.first_crb", 5, "carrier.first_crb less dmrs.reference_crb is 5, and the samples show 0"),
        ("carrier.frequency_hz", 3.60001e9, "carrier.frequency_hz is 3600010000"),
        ("carrier.phase_compensation", False, "carrier.phase_compensation is false"),
        ("dmrs.type", "type2", 'dmrs.type is "type2"'),
        ("dmrs.n_scid", 1, "dmrs.n_scid is 1"),
        ("dmrs.additional_position", 2, "dmrs.additional_position = 1"),
        ("dmrs.type_a_position", 3, "dmrs.type_a_position = 2"),
        ("dmrs.cdm_groups_without_data", 1, "dmrs.cdm_groups_without_data is 1"),
        ("dmrs.power_db", 0, "dmrs.power_db is 0, and the samples show 3"),
        ("ue.0.ports", [1], "ue.0.ports is [1], and the samples show [0]"),
        ("ue.0.first_prb", 4, "ue.0.first_prb is 4, and the samples show 3"),
        ("ue.0.mcs", 20, "64QAM, and the samples show 16QAM"),
        ("ue.0.transform_precoding", True, "ue.0.transform_precoding is true"),
        ("ue.0.ptrs.time_density", 2, "the samples show no PTRS"),
    ],
)
def test_a_wrong_setting_is_named(known, key, value, named):
    with open_recording(known) as recording:
        advice = explain(recording, ota.compile_plan(experiment(), {key: value}))
    assert named in advice[0] and "ota detect" in advice[-1]


def test_analyze_names_it_whether_or_not_it_locks(known):
    with pytest.raises(ota.RunError, match=r"dmrs\.n_scid is 1, and the samples show 0"):
        analyzed(known, experiment(dmrs={"n_scid": 1}))
    warnings = analyzed(known, experiment({"mcs": 20}))[0]["warnings"]
    assert any("the samples show 16QAM" in warning for warning in warnings)
    assert not any("detect" in warning for warning in analyzed(known, experiment())[0]["warnings"])

"""Chain calibration, on emulators that draw new phases each time they are tuned."""

from contextlib import closing

import numpy as np
import pytest

import ota
from ota.analysis.chains import calibrate, measure_chains
from ota.errors import InputError, RunError
from tests.support.nodes import Threads
from tests.support.radios import experiment, run_here

pytestmark = pytest.mark.usefixtures("soapy", "no_report")
FOUR_X310 = "driver=otatest,addr0=a,addr1=b,addr2=c,addr3=d,wiring=combined,loss=33"
SOUNDING = experiment(8) | {"receiver": {"decode": False}}
SOUNDING["ue"][0]["mcs"] = [4, 4]
BEAM = experiment()
BEAM["ue"][0]["precoding"] = {"antenna_ports": 8, "codebook": "codebook1_ng1n4n1", "tpmi": 0}
IDEAL_DB = 10 * np.log10(8)


def path_gain_db(run):
    """From the precoder's input, whose power is the total over the chains, to the first receive antenna."""
    h = run.channel()[:, 0] / run.summary["radio_settings"]["tx_scale"]
    return 10 * np.log10(np.mean(np.abs(h) ** 2))


def relative(run):
    """Return every path's channel against the first path's, [rx, tx, subcarrier]."""
    h = run.channel()[0, :, :, 0]
    return h / h[0, 0]


def array(uri=FOUR_X310, **keys):
    keys = {"uri": uri, "capture_frames": 1, "lead_time_s": 0.01, "rx_channels": [0, 2]} | keys
    return ota.open_radio("x310-8x8", ota.compile_plan(SOUNDING), {f"radio.{k}": v for k, v in keys.items()})


def test_eight_chains_gain_9_db_until_they_are_retuned(tmp_path):
    file = str(tmp_path / "chains.toml")
    with array(rx_channels=list(range(8))) as radio:
        calibrate(run_here(tmp_path, SOUNDING, radio), file)
        one = path_gain_db(run_here(tmp_path, experiment(), radio, calibration=file))
        beam = run_here(tmp_path, BEAM, radio, calibration=file)
        assert path_gain_db(run_here(tmp_path, BEAM, radio)) - one < IDEAL_DB - 2
    assert path_gain_db(beam) - one == pytest.approx(IDEAL_DB, abs=0.1)
    assert beam.summary["bler"] == 0
    assert "chain calibration applied" in beam.summary["labels"]
    with array() as radio:
        retuned = run_here(tmp_path, BEAM, radio, calibration=file)
    assert path_gain_db(retuned) - one < IDEAL_DB - 2
    assert "TX and RX phases are refused" in " ".join(retuned.summary["warnings"])
    assert "chain calibration applied without its TX and RX phases" in retuned.summary["labels"]
    with pytest.raises(InputError, match="the radio is closed"):
        run_here(tmp_path, BEAM, radio)


def test_a_run_that_needs_another_tuning_voids_the_phases_of_an_open_radio(tmp_path):
    file = str(tmp_path / "chains.toml")
    with array() as radio:
        calibrate(run_here(tmp_path, SOUNDING, radio), file)
        assert run_here(tmp_path, experiment(frequency_hz=2.45e9), radio).summary["bler"] == 0
        settings = run_here(tmp_path, BEAM, radio, calibration=file).summary["radio_settings"]
        with pytest.raises(InputError, match=r"measured at radio\.tx_gain_db = 0.*not hold at 5"):
            run_here(tmp_path, BEAM, radio, calibration=file, tx_gain_db=5)
    assert settings["tx_calibration_phases"] == "refused"


def test_a_reference_path_follows_drift_and_retuning(tmp_path):
    file, keys = str(tmp_path / "chains.toml"), {"reference_channel": 7}
    with array(f"{FOUR_X310},coupler=7", **keys) as radio:
        calibrate(run_here(tmp_path, SOUNDING, radio), file)
        one = path_gain_db(run_here(tmp_path, experiment(), radio, calibration=file))
    gains = {}
    for interval_s in (1e-6, 1e6):
        with array(f"{FOUR_X310},coupler=7,drift=0.03", reference_interval_s=interval_s, **keys) as radio:
            beam = run_here(tmp_path, BEAM, radio, slots=240, calibration=file)
        gains[interval_s] = path_gain_db(beam) - one
        assert beam.channel().shape[1] == 2
        assert beam.summary["radio_settings"]["tx_calibration_phases"] == "applied"
    assert gains[1e6] + 0.5 < gains[1e-6] == pytest.approx(IDEAL_DB, abs=0.1)
    stopped = pytest.raises(RunError, match="TX channel 3 does not reach the reference")
    with array(f"{FOUR_X310},coupler=7,dead_tx=3", **keys) as radio, stopped:
        run_here(tmp_path, BEAM, radio)


@pytest.mark.parametrize(("reference_hz", "repeats"), [("10e6", False), ("30.72e6", True)])
def test_an_x310_repeats_its_phases_only_from_a_zero_delay_reference(tmp_path, reference_hz, repeats):
    keys = {"uri": f"driver=otatest,serial=1,wiring=combined,loss=21,system_ref_rate={reference_hz}"}
    keys |= {"limits.phase_repeats": True, "clock_source": "external", "lead_time_s": 0.01}
    calibrate(run_here(tmp_path, experiment(2), "x310", **keys), tmp_path / "chains.toml")
    after = run_here(tmp_path, experiment(2), "x310", calibration=str(tmp_path / "chains.toml"), **keys)
    assert (abs(relative(after) - 1).max() < 0.04) == repeats
    assert ("phases are refused" in " ".join(after.summary["warnings"])) != repeats


def test_a_node_that_stays_calibrates_and_measures_in_one_tuning(tmp_path):
    file, log = tmp_path / "chains.toml", tmp_path / "log"
    keys = {
        "uri": f"{FOUR_X310},log={log}",
        "capture_frames": 1,
        "rx_channels": [0],
        "calibration": str(file),
    }
    with closing(Threads(tmp_path)) as threads:
        overrides = {f"radio.{key}": value for key, value in keys.items()}
        node = threads.radio(ota.compile_plan(SOUNDING), profile="x310-8x8", overrides=overrides, stay=True)

        def run(source):
            plan = ota.compile_plan(source, {"slots": 20})
            tx, rx = threads.tx(plan, node.address), threads.rx(plan, node.address)
            tx.thread.join()
            return rx.result()

        cabled = run(SOUNDING)
        assert "does not exist yet" in " ".join(cabled.summary["warnings"])
        calibrate(cabled, file)
        with pytest.raises(InputError, match="stays tuned"):
            run(experiment(frequency_hz=3.5e9))
        assert path_gain_db(run(BEAM)) - path_gain_db(run(experiment())) == pytest.approx(IDEAL_DB, abs=0.1)
        assert [line for line in log.read_text().splitlines() if line.startswith("gain 0")][-1] == "gain 0 0"
    assert log.read_text().count("open") == 1
    assert log.read_text().endswith("close\n")


def test_a_calibration_of_the_first_release_gives_its_delays_and_gains(tmp_path):
    old = tmp_path / "old.toml"
    old.write_text(
        'format_version = 1\nwiring = "combined"\nfrequency_hz = 2.44e9\nsample_rate_hz = 3.84e6\n'
        "rx = [{channel = 0}, {channel = 1, gain_db = -6.0, phase_deg = 90.0}]\n"
    )
    uri = "driver=otatest,serial=1,wiring=combined,loss=96,steady=1"
    run = run_here(tmp_path, experiment(), "b210", uri=uri, calibration=str(old))
    assert relative(run)[1].mean() == pytest.approx(2, abs=0.02)
    assert "does not record its gains" in " ".join(run.summary["warnings"])


def test_a_combiner_run_calibrates_both_sides(cli, tmp_path):
    wide = experiment(4, prbs=12, sample_rate_hz=15.36e6)
    keys = {"uri": "driver=otatest,serial=1,wiring=combined,skewed=1,steady=1", "capture_frames": 1}
    keys |= {"limits.link": "10gbe", "limits.phase_repeats": True}
    before = run_here(tmp_path, wide, "n310", **keys)
    measured = cli("calibrate", before.path, "--out", "chains.toml", "--json").json
    assert (measured["format_version"], measured["wiring"]) == (1, "combined")
    for side, sign in (("tx", 1), ("rx", -1)):
        for index, chain in enumerate(measured[side]):
            assert chain["delay_ns"] == pytest.approx(index * 1e9 / 15.36e6, abs=1)
            assert chain["gain_db"] == pytest.approx(-0.5 * index, abs=0.05)
            assert chain["phase_deg"] == pytest.approx(sign * np.degrees(0.7 * index), abs=0.5)
    after = run_here(tmp_path, wide, "n310", calibration="chains.toml", **keys)
    assert abs(relative(before) - 1).max() > 1
    assert abs(relative(after) - 1).max() < 0.04
    assert "chain calibration applied" in after.summary["labels"]
    assert "without radio.calibration" in cli("calibrate", after.path, "--out", "again.toml").err
    assert cli("calibrate", before.path, "--out", "chains.toml").status == 2
    with pytest.raises(InputError, match="does not hold at 3500 MHz"):
        run_here(tmp_path, experiment(frequency_hz=3.5e9), "n310", calibration="chains.toml", **keys)


def test_one_cable_for_each_pair_calibrates_a_fraction_of_a_sample(cli, iiod, tmp_path):
    server = iiod(chains=2, cable=np.diag([1, 0.7j]))
    server.board.skews[1] = 0.4
    with ota.open_radio("pluto-2r2t", ota.compile_plan(experiment(2)), {"radio.uri": server.uri}) as radio:
        before = run_here(tmp_path, experiment(2), radio)
        assert server.board.silent
        assert "cannot be told apart" in cli("calibrate", before.path, "--out", "pairs.toml").err
        after = run_here(tmp_path, experiment(2), radio, calibration="pairs.toml")
    assert server.board.muted
    second = measure_chains(before).rx[1]
    assert (second.delay_ns, second.phase_deg) == pytest.approx((0.4e9 / 3.84e6, 90), abs=2)
    assert abs(relative(after) - np.eye(2)[..., None]).max() < 0.03


def test_only_a_cabled_run_on_a_real_array_is_taken(tmp_path):
    over_the_air = run_here(tmp_path, experiment(2), "b210", uri="driver=otatest,serial=1,loss=96")
    with pytest.raises(InputError, match="not that of cables"):
        measure_chains(over_the_air)
    with pytest.raises(InputError, match="not run on a real array"):
        measure_chains(run_here(tmp_path, experiment(2), "loopback"))

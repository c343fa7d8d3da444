"""SVD and zero-forcing beams, against what theory gives for the channel that was simulated."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ota
from ota.channel.truth import Truth
from ota.errors import InputError, RunError
from ota.nodes.rx import RemoteSource
from ota.nodes.wire import MAX_STATE_BYTES
from ota.pipeline.link import run_link
from ota.pipeline.setup import load_plan
from ota.plan.beams import with_beams
from ota.plan.schedule import GrantChange
from ota.radio.loopback import Loopback
from ota.rx.result import Sounding
from ota.rx.scheduling.beamformer import Beamformer
from ota.studies.retransmission import check_retransmission

pytestmark = pytest.mark.usefixtures("no_report")
FLAT = {"model": "taps", "delays_ns": [0], "powers_db": [0], "rx_antennas": 1, "snr_db": 40}
NARROW = {"carrier.prbs": 6}


def sections(beams, ues=2, rank=1, antennas=8, **channel):
    ue = {"rank": rank, "precoding": {"antenna_ports": antennas, "beams": beams, "prg_size": 4}}
    return {
        "link": "downlink",
        "carrier": {"prbs": 8},
        "dmrs": {"cdm_groups_without_data": 2},
        "ue": [ue] * ues,
        "channel": FLAT | channel,
        "receiver": {"ue": 0, "decode": False},
    }


def results_of(plan, slots=10):
    results = [result for result, _ in run_link(plan, Loopback(plan), slots)]
    assert len(results) == slots
    return results


def true_channels(plan, sample=0):
    """[UE, rx, antenna] of a flat channel."""
    return np.array([Truth(own).antenna_channel(0, sample, 0, 0)[..., 48].T for own in plan.by_receiver()])


def db(power):
    return 10 * np.log10(power)


@pytest.mark.parametrize("seed", [1, 2])
def test_svd_gives_each_layer_a_singular_value(seed):
    plan = load_plan(sections("svd", ues=1, rank=2, antennas=16, rx_antennas=2), {"seed": seed})
    values = np.linalg.svd(true_channels(plan)[0], compute_uv=False)
    # The transmitter's power is shared by two layers.
    measured_db = -db(np.mean([result.port_evm_percent**2 for result in results_of(plan)], axis=0) / 1e4)
    assert measured_db == pytest.approx(40 + db(values**2 / 2), abs=0.4)


@pytest.mark.parametrize("ue", [0, 3])
def test_zero_forcing_keeps_what_the_others_channels_leave(ue):
    plan = load_plan(sections("zf", ues=4), {"receiver.ue": ue})
    h = true_channels(plan)[:, 0]
    gain = 1 / np.linalg.inv(h @ h.conj().T)[ue, ue].real
    results = results_of(plan)
    assert results[0].port_power_db[0] == pytest.approx(db(gain), abs=0.1)
    # The nulls are as deep as the CSI-RS is clean.
    measured_db = -db(np.mean([result.evm_percent**2 for result in results]) / 1e4)
    assert 0 < 40 + db(gain / 4) - measured_db < 2


@pytest.mark.parametrize("delay", [2, 12])
def test_the_interference_is_that_of_beams_as_old_as_the_delay(delay):
    plan = load_plan(sections("zf", doppler_hz=20, snr_db=60), {"adaptation.delay_slots": delay})
    slot_samples, errors = plan.ofdm.frame_samples // 20, []
    for result in results_of(plan, 30):
        count = round(result.start_sample / slot_samples)
        sounded = (count - delay) // 5 * 5
        beams = np.linalg.pinv(true_channels(plan, round((sounded + 13 / 14) * slot_samples))[:, 0])
        now = np.array([true_channels(plan, round((count + t) * slot_samples))[0, 0] for t in (0.2, 0.8)])
        own, other = np.mean(np.abs(now @ (beams / np.linalg.norm(beams, axis=0))) ** 2, axis=0)
        errors.append((result.evm_percent**2 / 1e4, other / own))
    measured, expected = db(np.mean(errors, axis=0))
    assert measured == pytest.approx(expected, abs=0.5)


def test_beams_work_through_each_ues_own_offsets_and_in_tdd():
    keys = sections("zf", model="TDLA30", cfo_hz=9000, clock_ppm=20, snr_db=30, delay_ns=12345)
    keys["ue"] = [keys["ue"][0], keys["ue"][1] | {"channel": {"delay_ns": 30_000, "cfo_hz": 700}}]
    more = {"tdd.pattern": "UUDDS", "csi_rs.offset_slots": 3, "carrier.first_crb": 3}
    for ue in 0, 1:
        results = results_of(load_plan(keys, more | {"receiver.ue": ue}))
        assert max(result.evm_percent for result in results) < 5
        assert results[-1].cfo_hz == pytest.approx(9000 + 700 * ue, abs=20)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 7), st.integers(1, 2), st.integers(0, 2**32 - 1))
def test_a_null_lies_on_a_partner_only_where_it_is_scheduled(first_prb, rank, seed):
    keys = sections("zf", rank=rank)
    keys["ue"] = [keys["ue"][0] | {"ports": [0, 1][:rank]}, keys["ue"][1] | {"ports": [2, 3][:rank]}]
    plan = load_plan(keys, {"ue.1.first_prb": first_prb})
    h = np.random.default_rng(seed).standard_normal((2, rank, 8, 2)).view(complex)[..., 0]
    beamformer = Beamformer(plan)
    for ue in 0, 1:
        beamformer.observe(ue, Sounding(0, 0, 0, h[ue, :, :, None].repeat(96, 2), np.ones(rank), np.zeros(8)))
    weights = with_beams(plan, beamformer.decide()).ues[0].precoder
    assert np.linalg.norm(weights, axis=1) == pytest.approx(1, abs=1e-3)
    nulled = np.abs(h[1] @ weights).max(axis=(1, 2)) < 3e-3
    assert nulled.tolist() == [prb // 4 >= first_prb // 4 for prb in range(8)]


def test_either_ue_one_process_three_and_the_recording_agree(cli):
    keys = {"slots": 40, "overrides": NARROW}
    one = ota.run("mu-mimo-beams", processes=False, record=True, out="one", **keys)
    assert one.slots == ota.run("mu-mimo-beams", out="three", **keys).slots
    again = ota.analyze("one", out="again")
    assert [slot["blocks"] for slot in again.slots] == [slot["blocks"] for slot in one.slots]
    keys["overrides"] = NARROW | {"receiver.ue": 1}
    other = ota.run("mu-mimo-beams", processes=False, out="other", **keys)
    changes = [(run.path / "grants.jsonl").read_text() for run in (one, other)]
    assert changes[0] == changes[1] and all(json.loads(changes[0].splitlines()[0])["beams"])
    for run in one, other:
        assert run.summary["nmse_db"] < -20 and run.summary["slots_received"] == 40
        assert not (run.summary["events"] or run.summary["warnings"] or run.summary["doubts"])

    assert (
        cli("export", "one", "--out", "h.npz").status == cli("export", "again", "--out", "r.npz").status == 0
    )
    exported = dict(np.load("h.npz"))
    when = (exported[name][0] for name in ("slot", "start_sample", "cfo_hz"))
    antennas = Truth(one.plan).antenna_channel(*when, 2)
    through = np.einsum("ark,alk->rlk", antennas, exported["beams"][0].repeat(12, axis=2))
    assert np.linalg.norm(exported["h"][0, :, :, 0] - through) < 0.1 * np.linalg.norm(through)
    assert "beams" not in np.load("r.npz")

    (one.path / "grants.jsonl").write_text(changes[0].replace('"beams":["', '"beams":["AAAA'))
    outcome = cli("export", "one", "--out", "damaged.npz")
    assert outcome.status == 2 and "beams of ue.0 are damaged" in outcome.err


def test_a_run_says_if_a_partner_is_not_heard_or_cannot_be_told_apart(tmp_path):
    keys = {"slots": 10, "overrides": NARROW | {"ue.1.channel.power_db": -70}}
    (warning,) = ota.run("mu-mimo-beams", processes=False, out=tmp_path / "run", **keys).summary["warnings"]
    assert "receiver of ue.1 missed" in warning
    table = ota.sweep("mu-mimo-beams", {"seed": [1]}, workers=1, out=tmp_path / "sweep", **keys)
    assert warning in table.warnings_of(table.parts[0])
    cabled = load_plan(sections("zf", model="AWGN"))
    assert "every UE has the same channel" in " ".join(Loopback(cabled).status().warnings)


def test_beams_too_large_for_a_message_stop_the_run_with_the_way_out():
    source = RemoteSource(load_plan("mu-mimo-beams", NARROW))
    source.grant(GrantChange(1, 1, (), beams=("A" * (MAX_STATE_BYTES // 2),)))
    with pytest.raises(RunError, match="Use --one-process"):
        source.grant(GrantChange(2, 2, (), beams=("A" * (MAX_STATE_BYTES // 2),)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"receiver.ue": None}, "Set receiver.ue = 0"),
        ({"link": "uplink"}, '"zf" is for the downlink'),
        ({"ue.0.rank": "auto"}, 'ue.0.rank: "auto" is for the uplink'),
        ({"ue.1.precoding.prg_size": 4}, "the prg_size of ue.0, 2"),
        ({"ue.1.multi_trp": "sdm"}, "span all antennas"),
        ({"receiver.harq_transmissions": 2}, '"zf" is not supported with retransmissions'),
        ({"receiver.decode": False}, 'ue.0.mcs: "auto" needs the blocks'),
        ({f"ue.{ue}.precoding.antenna_ports": 2 for ue in (0, 1)}, "cannot keep 4 layers apart"),
    ],
)
def test_what_beams_cannot_do_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        load_plan("mu-mimo-beams", keys)


def test_what_needs_one_waveform_refuses_them(tmp_path):
    keys = sections("svd", ues=1)
    with pytest.raises(InputError, match=r"Give fixed values to precoding\.beams"):
        ota.measure(experiment=keys, radio="loopback", out=tmp_path / "measured")
    plan = load_plan(keys)
    with pytest.raises(InputError, match="closed loop"):
        check_retransmission(plan, plan)

"""Several chains: each its own figures, and which stay coherent."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import ota
from ota.analysis.transmitter.coherence import better_numbering, supported_codebooks
from ota.analysis.transmitter.trace import MAX_POINTS, Trace
from tests.support.bench import Faults

EIGHT = {"ports": [0, 1, 2, 3, 8, 9, 10, 11], "mcs": [16, 16], "dmrs": {"type": "etype1"}}
FIRST = Faults(snr_db=40, leakage_dbc=-35)
SECOND = Faults(snr_db=30, leakage_dbc=-24, frequency_hz=200, delay_ns=111, iq_phase_deg=1.5)
WIRINGS = {
    "cabled": np.eye(2),
    "swapped, with a spare channel": np.array([[0, 1], [0, 0], [1, 0]]),
    "with crosstalk": np.array([[1, 0.01], [0.01j, 1]]),
    "through a combiner": np.array([[1, 0.7j], [0.5, -1]]),
}


@pytest.mark.parametrize(("link", "ours"), [("uplink", True), ("downlink", False)])
@pytest.mark.parametrize("wiring", WIRINGS)
def test_each_chain_has_its_own_figures(bench, wiring, link, ours):
    experiment = bench.experiment(link, ports=[0, 1])
    layers = bench.read(experiment, WIRINGS[wiring] @ bench.send(experiment, FIRST, SECOND, ours=ours)).layers
    assert [layer["frequency_error_hz"] for layer in layers] == approx([0, 200], abs=2)
    assert [layer["delay_ns"] for layer in layers] == approx([0, 111], abs=3)
    assert [layer["carrier_leakage_dbc"] for layer in layers] == approx([-35, -24], abs=0.3)
    assert layers[1]["iq_image_db"] == approx(SECOND.image_db, abs=0.3)
    assert layers[1]["evm_percent"] == approx(100 * np.sqrt(1e-3 + 10 ** (SECOND.image_db / 10)), rel=0.05)
    assert layers[0]["iq_image_db"] < -60


def test_a_precoder_does_not_hide_which_antenna_is_at_fault(bench):
    experiment = bench.experiment(ports=[0, 2], precoding={"antenna_ports": 2, "tpmi": 2})
    chains = bench(experiment, FIRST, SECOND, ours=False).chains
    assert [chain["frequency_error_hz"] for chain in chains] == approx([0, 200], abs=2)
    assert chains[1]["delay_ns"] == approx(111, abs=3)
    assert chains[1]["iq_phase_deg"] == approx(1.5, abs=0.1)
    assert chains[0]["evm_percent"] == approx(1, rel=0.05)


def test_relative_phase_and_power_over_time(bench):
    def wander(time):
        return 10 ** (100 * time / 20) * np.exp(1j * np.radians(70 + 1500 * time))

    shared = {"frequency_hz": 900, "snr_db": 30}
    faults = Faults(**shared), Faults(gain=wander, delay_ns=90, **shared)
    measured = bench(bench.experiment(ports=[0, 1], prbs=8), *faults, slots=60, size=512)
    times_s, curves = measured.curves["slot_time_s"], measured.curves
    assert measured.coherence["phase_deg"][0][1] == approx(30, abs=0.5)
    assert measured.coherence["power_db"][0][1] == approx(2, abs=0.1)
    phases = np.unwrap(curves["relative_phase_deg"][1], period=360)
    assert phases - phases[0] == approx(1500 * times_s, abs=1)
    assert curves["relative_power_db"][1] == approx(100 * times_s, abs=0.15)
    assert measured.coherence["codebook"] == "full"


def test_a_chain_that_turns_once_a_slot_is_not_coherent(bench):
    measured = bench(bench.experiment(ports=[0, 2]), Faults(), Faults(frequency_hz=2000), slots=6, size=512)
    assert measured.layers[1]["frequency_error_hz"] == approx(2000, abs=2)
    assert measured.coherence["groups"] == [[0], [1]]


def test_chains_more_than_a_prefix_and_kilohertz_apart(bench):
    faults = Faults(snr_db=40), Faults(snr_db=40, delay_ns=2500, frequency_hz=3000)
    layers = bench(bench.experiment(ports=[0, 1]), *faults, slots=8, ours=False).layers
    assert [layer["frequency_error_hz"] for layer in layers] == approx([0, 3000], abs=2)
    assert [layer["evm_percent"] for layer in layers] == approx([1, 1], rel=0.05)
    assert layers[1]["delay_ns"] == approx(2500, abs=3)


def test_a_short_recording_does_not_vouch_for_a_drifting_pair(bench):
    measured = bench(bench.experiment(ports=[0, 1]), Faults(), Faults(frequency_hz=10), slots=10, size=512)
    assert "Record for longer" in measured.words


@pytest.mark.parametrize(
    ("oscillators", "codebook", "renumbered"),
    [
        ("00000000", "codebook1", None),
        ("00110011", "codebook2", None),
        ("01230123", "codebook3", None),
        ("00001111", "codebook4", "codebook2"),
    ],
)
def test_the_codebook_that_eight_chains_support(bench, oscillators, codebook, renumbered):
    faults = [
        Faults(frequency_hz=30 * int(each), delay_ns=9 * index, snr_db=30)
        for index, each in enumerate(oscillators)
    ]
    measured = bench(bench.experiment(**EIGHT), *faults, slots=12, size=512)
    assert measured.coherence["groups"] == [
        [index for index, each in enumerate(oscillators) if each == own] for own in sorted(set(oscillators))
    ]
    assert measured.coherence["codebook"] == codebook
    assert (measured.coherence["renumbered"] or {}).get("codebook") == renumbered
    assert [layer["evm_percent"] for layer in measured.layers] == approx([3.16] * 8, rel=0.05)
    assert measured.rows["time_alignment_ns"]["value"] == approx(63, abs=3)


def test_only_the_antennas_that_the_codebook_takes_as_coherent_are_judged(bench):
    precoding = {"antenna_ports": 8, "codebook": "codebook2", "tpmi": 0}
    faults = [Faults(frequency_hz=100 * int(each)) for each in "00110011"]
    measured = bench(bench.experiment(**EIGHT, precoding=precoding), *faults, slots=6, size=512)
    assert measured.rows["relative_phase_deg"]["passed"]
    assert measured.coherence["codebook"] == "codebook2"


def test_one_connector_of_two(bench):
    experiment = bench.experiment(ports=[0, 2])
    measured = bench.read(experiment, bench.send(experiment, FIRST, SECOND, slots=6)[1:])
    assert measured.layers[0]["evm_percent"] is None
    assert measured.layers[1]["carrier_leakage_dbc"] == approx(-24, abs=0.3)
    assert measured.rows["evm_percent"]["passed"]
    assert "No recorded channel holds layer 0" in measured.words


def test_a_dead_chain_fails(bench):
    experiment = bench.experiment(ports=[0, 1])
    row = bench(experiment, FIRST, Faults(gain=np.zeros_like, snr_db=40), slots=6).rows["evm_percent"]
    assert (row["where"], row["value"], row["passed"]) == ("layer 1", None, False)


def test_too_few_channels_for_the_layers(bench):
    experiment = bench.experiment(ports=[0, 2], precoding={"antenna_ports": 2, "tpmi": 1})
    measured = bench.read(experiment, bench.send(experiment, FIRST, SECOND, slots=6)[:1])
    assert measured.chains[0]["evm_percent"] == approx(1, rel=0.05)
    assert measured.layer["evm_percent"] is None
    with pytest.raises(ota.RunError, match="Record every connector"):
        bench.read(experiment, bench.send(experiment, FIRST, SECOND, slots=6, ours=False)[:1])


def test_channels_that_are_not_cables_give_no_figures_that_need_them(bench):
    experiment = bench.experiment(ports=[0, 2])
    first, second = bench.send(experiment, Faults(), Faults(frequency_hz=60), slots=6)
    measured = bench.read(experiment, [first + 0.6 * np.roll(second, 3), second - 0.6 * np.roll(first, 2)])
    assert [layer["frequency_error_hz"] for layer in measured.layers] == approx([0, 60], abs=2)
    assert (measured.coherence, measured.layer["iq_image_db"]) == (None, None)
    assert "do not each hold one antenna" in measured.words


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3), min_size=8, max_size=8))
def test_a_proposed_numbering_does_give_its_codebook(oscillators):
    coherent = np.equal.outer(oscillators, oscillators)
    best = supported_codebooks(coherent)[0]
    if better := better_numbering(coherent):
        assert supported_codebooks(coherent[np.ix_(better[1], better[1])])[0] == better[0] < best
    sizes = np.bincount(oscillators)
    reachable = next(index for index, size in enumerate((8, 4, 2, 1), 1) if not (sizes % size).any())
    assert (better[0] if better else best) == f"codebook{reachable}"


def test_a_long_trace_stays_short_and_in_order():
    trace = Trace()
    for slot in range(5001):
        trace.add(slot, [2 * slot])
    times, (values,) = trace.points()
    assert len(times) <= MAX_POINTS
    assert values == approx(2 * times)
    assert set(np.diff(times[:-1])) == {8}

"""Several runs against one peer that goes on running."""

from contextlib import closing

import numpy as np
import pytest
import zmq

import ota
from ota.radio.zmq.offsets import OffsetFinder
from tests.support.flowgraph import MIXING, Flowgraph
from tests.support.nodes import free_address, until
from tests.support.radios import experiment, run_here, small_plan

pytestmark = pytest.mark.usefixtures("no_report")


def run(graph, out, radio="gnuradio", **keys):
    return ota.run(experiment(2), radio=radio, overrides=graph.overrides | keys, out=out, processes=False)


def test_a_run_leaves_nothing_in_a_flowgraph_for_the_next(tmp_path):
    with closing(Flowgraph()) as graph:
        for seed in range(3):
            summary = run(graph, tmp_path / str(seed), seed=seed).summary
            assert (summary["slots_received"], summary["bler"], summary["ber"]) == (40, 0, 0)
            assert [len(samples) for samples in graph.held] == [0, 0]


def test_what_a_killed_run_left_in_a_flowgraph_is_not_measured(tmp_path):
    with closing(Flowgraph(stale=np.tile(ota.Transmitter(small_plan(2)).frame() / 10, 3))) as graph:
        assert run(graph, tmp_path / "run", seed=5).summary["ber"] == 0


def test_an_open_radio_never_measures_the_last_runs_samples(tmp_path):
    with closing(Flowgraph()) as graph, ota.open_radio("gnuradio", small_plan(2), graph.overrides) as radio:
        runs = [
            run_here(tmp_path, experiment(2), radio, **{"zmq.tx_level_dbfs": db}) for db in (-15, -25, -5)
        ]
    powers = [10 * np.log10(np.mean(np.abs(each.channel()) ** 2)) for each in runs]
    assert np.diff(powers) == pytest.approx([-10, 20], abs=0.1)
    assert [each.summary["slots_lost"] for each in runs] == [0, 0, 0]


@pytest.mark.parametrize("faults", [["leftover"], ["ahead"], ["leftover", "ahead"]])
def test_offset_antennas_stop_the_run_with_their_cause(tmp_path, faults):
    stopped = pytest.raises(ota.RunFailed, match=r"offset by (3,840|7,680) samples(.|\n)*Restart the peer")
    with closing(Flowgraph(**dict.fromkeys(faults, 3840))) as graph, stopped:
        run(graph, tmp_path / "run")


@pytest.mark.parametrize(
    "keys", [{}, {"ue.0.prbs": 1, "ue.0.symbols": 6}, {"receiver.harq_transmissions": 4}]
)
def test_no_offset_is_seen_where_there_is_none(keys):
    frame = ota.Transmitter(ota.compile_plan(experiment(2), keys)).frame()
    turning = np.exp(0.3j * np.arange(frame.shape[1]))
    noise = np.random.default_rng(0).standard_normal((2, 2 * frame.shape[1])).view(complex) * frame.std()
    for mixing in (MIXING, np.eye(2), np.diag([1, 0]), np.zeros((2, 2))):
        received = np.roll(mixing @ frame, 12_345, axis=1) * turning + 0.1 * noise
        assert max(OffsetFinder(frame).spreads(received)) <= 64


def test_a_req_peer_that_an_earlier_run_left_waiting_is_named():
    tx, rx = free_address(), free_address()
    keys = {"tx_addresses": [tx], "rx_addresses": [rx], "pattern": "req", "timeout_s": 1}
    keys = {f"radio.zmq.{key}": value for key, value in keys.items()}
    with zmq.Context() as context, context.socket(zmq.REQ) as source:
        source.linger = 0
        source.connect(tx)
        with ota.open_radio("gnuradio", small_plan(), keys) as radio:
            radio.send(np.ones((1, 100), np.complex64))
            until(lambda: radio._outputs[0].has_connected)
            with pytest.raises(ota.RunError, match=r"asks for nothing.*Restart the peer"):
                until(radio.receive)

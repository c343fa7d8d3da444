import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.nr import codebooks
from ota.rx.scheduling.link_quality import highest_mcs
from ota.rx.scheduling.precoder_search import layer_sinrs


@given(
    codebook=st.sampled_from(["2", "4", *codebooks.EIGHT_PORT_CODEBOOKS]),
    rank=st.integers(1, 8),
    snr_db=st.floats(-10, 30),
    seed=st.integers(0, 99),
)
def test_sinrs_are_those_of_an_mmse_filter_on_each_layer(codebook, rank, snr_db, seed):
    ports, rng = codebooks.antenna_ports(codebook), np.random.default_rng(seed)
    table = codebooks.precoders(codebook, rank := min(rank, ports))
    h = rng.standard_normal((8, ports, 2)) @ [1, 1j] * 10 ** (snr_db / 20)
    found = layer_sinrs((h.conj().T @ h)[None].astype(np.complex64), codebook, rank, tuple(table))
    place = rng.integers(len(table))
    layers = h @ list(table.values())[place]
    for layer, own in enumerate(layers.T):
        others = np.delete(layers, layer, axis=1)
        sinr = (own.conj() @ np.linalg.solve(np.eye(8) + others @ others.conj().T, own)).real
        assert found[layer, place, 0] == pytest.approx(sinr, rel=0.01, abs=1e-4)


@pytest.mark.parametrize(("order", "rate", "limit_db"), [(2, 0.5, 0.19), (2, 0.75, 3.39), (4, 0.5, 5.28)])
def test_an_mcs_needs_the_known_limit_of_its_modulation(order, rate, limit_db):
    """The capacity limits of QPSK, and of 16QAM under Gray-mapped BICM."""
    carried = [
        highest_mcs(np.array([10 ** ((limit_db + db) / 10)]), {7: (order, rate)}) for db in (-0.1, 0.1)
    ]
    assert carried == [None, 7]

"""Transport formats and a channel with no receiver, for the tests of channel coding."""

import numpy as np
from hypothesis import strategies as st

from ota.nr.coding.mcs import mcs_entry
from ota.nr.coding.transport import TransportFormat, transport_block_size


def random_bits(count, seed=0):
    return np.random.default_rng(seed).integers(0, 2, count, dtype=np.uint8)


@st.composite
def transport_formats(draw):
    table = draw(st.sampled_from(["qam64", "qam256", "qam64lowse"]))
    precoded = draw(st.booleans())
    order, rate = mcs_entry(table, draw(st.integers(0, 27)), precoded, precoded)
    layers, prbs, elements = draw(st.integers(1, 4)), draw(st.integers(1, 16)), draw(st.integers(72, 156))
    size = transport_block_size(elements, prbs, rate, order, layers)
    limit = draw(st.none() | st.integers(max(size, 400), 3 * max(size, 400)))
    return TransportFormat(size, rate, order, layers, elements * prbs * order * layers, limit)


def complex_noise(rng, variance):
    """Return circular Gaussian noise of the shape of `variance`."""
    pairs = rng.standard_normal((*variance.shape, 2), dtype=np.float32)
    return (np.sqrt(variance / 2) * pairs.view(np.complex64)[..., 0]).astype(np.complex64)


def sent_layers(plan, payload, grant, transmissions):
    """Return what a perfect equalizer gives: [UE's layer, symbol, subcarrier]."""
    ofdm = plan.ofdm
    symbols = np.zeros((len(grant.ue.layers), ofdm.symbols_per_slot * ofdm.subcarriers), np.complex64)
    for codeword, transmission in zip(grant.layout.codewords, transmissions, strict=True):
        symbols[np.ix_(codeword.layers, codeword.elements)] = payload.symbols(grant, codeword, transmission)
    return symbols.reshape(len(symbols), ofdm.symbols_per_slot, -1)

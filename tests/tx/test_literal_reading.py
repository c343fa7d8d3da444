"""What no other implementation has, against a separate and literal reading of TS 38.211."""

import numpy as np
import pytest

from ota.plan.harq import scheduled
from ota.plan.payload import Payload
from tests.support import literal
from tests.support.plans import transmitter_of

LINKS = ["uplink", "downlink"]
PI2BPSK = {"transform_precoding": True, "pi2bpsk": True}


@pytest.fixture(scope="module")
def standard(tabulated):
    return literal.Standard(tabulated)


def on_grid(elements, shape, first_crb=0):
    grid = np.zeros(shape, complex)
    for (symbol, k), value in elements.items():
        grid[symbol, k - 12 * first_crb] = value
    return grid


def data_of(transmitter, slot, codeword=0):
    grant = transmitter.plan.slots[slot][0]
    sent = scheduled(transmitter.plan, grant)[codeword]
    return Payload(transmitter.plan).symbols(grant, grant.layout.codewords[codeword], sent)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("rel16", [False, True])
@pytest.mark.parametrize(
    ("dmrs_type", "ports", "boost_db"),
    [("type1", 8, 3), ("type2", 12, 4.77), ("etype1", 16, 3), ("etype2", 24, 4.77)],
)
def test_every_port(standard, link, rel16, dmrs_type, ports, boost_db):
    prbs, ids = [2, 3, 4, 7], (40000, 65535)
    transmitter = transmitter_of(
        *({"ports": [port], "prb_set": prbs} for port in range(ports)),
        link=link,
        strict=False,
        carrier={"prbs": 9, "first_crb": 5},
        dmrs={"type": dmrs_type, "length": 2, "scrambling_ids": ids, "n_scid": 1, "low_papr_r16": rel16},
    )
    dmrs, _ = transmitter.reference_signals(19)
    for port in range(ports):
        elements = standard.dmrs(
            link, dmrs_type, port, 19, (2, 10), 2, [5 + prb for prb in prbs], ids, 1, rel16
        )
        expected = on_grid({at: w * r for at, (w, r) in elements.items()}, (14, 108), 5)
        np.testing.assert_allclose(dmrs[port], 10 ** (boost_db / 20) * expected, atol=1e-6)
    np.testing.assert_allclose(transmitter.grid(19)[:, [2, 3, 10, 11]], dmrs[:, [2, 3, 10, 11]], atol=1e-6)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("dmrs_type", "port"),
    [("etype1", p) for p in (1, 8, 9, 10, 11)] + [("etype2", p) for p in (5, *range(12, 18))],
)
def test_ptrs(standard, link, dmrs_type, port):
    time, frequency, offset, rnti = (1, 2, 4)[port % 3], (2, 4)[port % 2], port % 4, 4661 + port // 2
    prbs = [1, 2, 3, 4, 7, 8, 11, 12, 13, 14]
    transmitter = transmitter_of(
        {
            "ports": [port],
            "prb_set": prbs,
            "rnti": rnti,
            "ptrs": {"time_density": time, "frequency_density": frequency, "re_offset": offset},
        },
        link=link,
        carrier={"prbs": 16, "first_crb": 3},
        dmrs={"type": dmrs_type, "scrambling_ids": [7, 900], "low_papr_r16": True},
    )
    crbs = [3 + prb for prb in prbs]
    pilots = standard.dmrs(link, dmrs_type, port, 6, (2, 11), 1, crbs, (7, 900), rel16=True)
    elements = {
        (symbol, k): pilots[2, k][1]
        for symbol in literal.ptrs_symbols(0, 14, (2, 11), time)
        for k in standard.ptrs_subcarriers(link, dmrs_type, port, crbs, frequency, offset, rnti)
    }
    np.testing.assert_allclose(
        transmitter.reference_signals(6)[1][0], on_grid(elements, (14, 192), 3), atol=1e-6
    )


def test_eight_layers_are_precoded_with_their_dmrs_and_ptrs(standard):
    ports, crbs = [0, 1, 2, 3, 8, 9, 10, 11], range(5)
    transmitter = transmitter_of(
        {
            "ports": ports,
            "mcs": [5, 20],
            "rnti": 11,
            "ptrs": {"time_density": 2, "max_ports": 2, "association": 0b0110},
            "precoding": {"antenna_ports": 8, "codebook": "codebook2", "tpmi": 1},
        },
        carrier={"prbs": 5},
        dmrs={"type": "etype1"},
    )
    layers, data = np.zeros((8, 14, 60), complex), np.ones((14, 60), bool)
    data[[2, 11]] = False
    for layer, port in enumerate(ports):
        pilots = standard.dmrs("uplink", "etype1", port, 3, (2, 11), 1, crbs, (1, 1))
        layers[layer] = on_grid({at: 10 ** (3 / 20) * w * r for at, (w, r) in pilots.items()}, (14, 60))
        # Association 01 10 picks the second layer of the first antenna group and the third of the other.
        for k in standard.ptrs_subcarriers("uplink", "etype1", port, crbs, 2, 0, 11) * (layer in (1, 6)):
            symbols = literal.ptrs_symbols(0, 14, (2, 11), 2)
            layers[layer, symbols, k], data[symbols, k] = np.sqrt(4 * 2) * pilots[2, k][1], False
    layers[:4, data], layers[4:, data] = data_of(transmitter, 3, 0), data_of(transmitter, 3, 1)
    precoder = transmitter.plan.ues[0].precoder[0]
    assert np.count_nonzero(precoder) == 32
    np.testing.assert_allclose(transmitter.grid(3), np.einsum("al,lsk->ask", precoder, layers), atol=1e-5)


def test_each_hop_has_its_own_dmrs_and_ptrs(standard):
    hopping = {"frequency_hopping": "intra-slot", "hop_offset_prbs": 7}
    transmitter = transmitter_of(
        {"first_prb": 6, "prbs": 3, "ports": [2], "rnti": 5, "ptrs": {"time_density": 2}, **hopping},
        carrier={"prbs": 12},
        dmrs={"additional_position": 2},
    )
    expected, data = np.zeros((14, 144), complex), np.zeros((14, 144), bool)
    for symbols, crbs, positions in [(range(7), range(6, 9), (2, 6)), (range(7, 14), range(1, 4), (7, 11))]:
        pilots = standard.dmrs("uplink", "type1", 2, 9, positions, 1, crbs, (1, 1))
        expected += on_grid({at: 10 ** (3 / 20) * w * r for at, (w, r) in pilots.items()}, (14, 144))
        data[[s for s in symbols if s not in positions], 12 * crbs.start : 12 * crbs.stop] = True
        for symbol in set(symbols) & set(literal.ptrs_symbols(0, 14, (2, 6, 7, 11), 2)):
            for k in standard.ptrs_subcarriers("uplink", "type1", 2, crbs, 2, 0, 5):
                expected[symbol, k], data[symbol, k] = pilots[positions[0], k][1], False
    expected[data] = data_of(transmitter, 9)[0]
    np.testing.assert_allclose(transmitter.grid(9)[0], expected, atol=1e-6)


@pytest.mark.parametrize("port", range(8))
@pytest.mark.parametrize("kind", ["type1", "type2"])
def test_transform_precoded_dmrs(standard, port, kind):
    prbs, hopping = (1, 2, 3, 4, 5, 12, 15, 16)[port], ("group", "sequence")[port % 2]
    transmitter = transmitter_of(
        {"first_prb": 3, "prbs": prbs, "ports": [port], **PI2BPSK},
        carrier={"first_crb": 7},
        dmrs={
            "length": 2,
            "hopping": hopping,
            "pusch_identity": 1000,
            "scrambling_ids": [9, 50000],
            "n_scid": int(kind == "type2"),
            "low_papr_r16": kind == "type2",
        },
    )
    identity, row = 50000 if kind == "type2" else 1000, standard.port_row("uplink", "type1", port)
    expected = np.zeros((14, 288), complex)
    for position in (2, 10):
        symbol, f_gh, v = 14 * 5 + position, 0, 0
        if hopping == "group":
            f_gh = sum(2**m * literal.gold(identity // 30, 999)[8 * symbol + m] for m in range(8)) % 30
        elif prbs >= 12:
            v = literal.gold(identity, 999)[symbol]
        u, c_init = (
            (f_gh + identity) % 30,
            (2**17 * (symbol + 1) * (2 * identity + 1) + 2 * identity + 1) % 2**31,
        )
        r = (
            standard.low_papr_type2(6 * prbs, u, c_init)
            if kind == "type2"
            else standard.low_papr_type1(6 * prbs, u, v)
        )
        for n, k_prime, l_prime in np.ndindex(3 * prbs, 2, 2):
            weight = complex(*row["w_f"][k_prime]) * row["w_t"][l_prime]
            expected[position + l_prime, 36 + 4 * n + 2 * k_prime + row["delta"]] = (
                weight * r[2 * n + k_prime]
            )
    np.testing.assert_allclose(transmitter.reference_signals(5)[0][0], 10 ** (3 / 20) * expected, atol=1e-5)


@pytest.mark.parametrize(
    ("groups", "samples", "mcs", "beta"),
    [(2, 2, 0, 1), (2, 4, 5, 1), (4, 2, 12, 3 / 5**0.5), (4, 4, 20, 7 / 21**0.5), (8, 4, 1, 1)],
)
def test_ptrs_before_the_dft(standard, groups, samples, mcs, beta):
    rnti, ptrs = 4660 + groups // 2 + mcs, {"time_density": 2, "groups": groups, "samples_per_group": samples}
    transmitter = transmitter_of(
        {
            "first_prb": 1,
            "prbs": 9,
            "first_symbol": 3,
            "mapping": "B",
            "mcs": mcs,
            "rnti": rnti,
            "ptrs": ptrs,
            **PI2BPSK,
        },
        dmrs={"pusch_identity": 321},
    )
    symbols = literal.ptrs_symbols(3, 11, (3, 11), 2)
    c = literal.gold((2**17 * (14 * 8 + symbols[0] + 1) * 643 + 642) % 2**31, 32)
    inputs, data = np.zeros((14, 108), complex), np.zeros((14, 108), bool)
    data[[s for s in range(4, 14) if s != 11]] = True
    for index, m in enumerate(literal.pre_dft_positions(108, groups, samples)):
        w = standard.offsets["tp_occ"][str(samples)][rnti % samples][index % samples]
        inputs[symbols, m] = (
            beta * w * np.exp(0.5j * np.pi * (m % 2)) * (1 - 2 * c[index]) * (1 + 1j) / 2**0.5
        )
        data[symbols, m] = False
    inputs[data] = data_of(transmitter, 8)[0]
    sent = transmitter.grid(8)[0, :, 12:120]
    for symbol in set(range(14)) - {3, 11}:
        np.testing.assert_allclose(sent[symbol], literal.dft(inputs[symbol]), atol=1e-5)


@pytest.mark.parametrize(
    ("scs_khz", "fft_size", "prefix", "slot"),
    [
        (15, 128, "normal", 3),
        (30, 384, "normal", 7),
        (60, 256, "normal", 2),
        (60, 256, "normal", 39),
        (60, 128, "extended", 6),
        (120, 128, "normal", 76),
        (120, 640, "normal", 77),
    ],
)
def test_samples_are_the_sum_of_the_tones(scs_khz, fft_size, prefix, slot):
    carrier = {"scs_khz": scs_khz, "prbs": 5, "cyclic_prefix": prefix, "frequency_hz": 3_512_345_000}
    transmitter = transmitter_of(
        {"ports": [0, 2], "precoding": {"antenna_ports": 2, "tpmi": 2}, "ptrs": {}},
        carrier={**carrier, "sample_rate_hz": 1000 * scs_khz * fft_size},
    )
    for grid, samples in zip(transmitter.grid(slot), transmitter.samples(slot), strict=True):
        expected = literal.ofdm(grid, scs_khz, fft_size, slot, 3_512_345_000, prefix == "extended")
        np.testing.assert_allclose(samples, expected, atol=1e-5)
    assert transmitter.frame().shape == (2, 10 * scs_khz * fft_size)

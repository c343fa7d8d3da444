"""The encoder against the standard's own procedures and other people's numbers."""

import binascii
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError
from ota.nr.coding.crc import CRC16, CRC24A, CRC24B
from ota.nr.coding.encoder import encode
from ota.nr.coding.ldpc import LIFTING_SETS, ldpc_code
from ota.nr.coding.mcs import mcs_entry
from ota.nr.coding.segmentation import segment
from ota.nr.coding.transport import TransportFormat, limited_buffer_size, transport_block_size
from tests.support.coding import random_bits, transport_formats

ORDERS = {"QPSK": 2, "16QAM": 4, "64QAM": 6, "256QAM": 8}
EXPONENTS = {
    CRC24A: (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0),
    CRC24B: (24, 23, 6, 5, 1, 0),
    CRC16: (16, 12, 5, 0),
}


def long_division(bits, crc):
    degree, divisor, remainder = EXPONENTS[crc][0], sum(1 << e for e in EXPONENTS[crc]), 0
    for bit in [*bits, *[0] * degree]:
        remainder = remainder << 1 | int(bit)
        if remainder >> degree:
            remainder ^= divisor
    return [int(digit) for digit in f"{remainder:0{degree}b}"]


@pytest.mark.parametrize("crc", EXPONENTS)
@given(length=st.integers(1, 3000))
def test_crc_is_the_remainder_of_long_division(crc, length):
    bits = random_bits(length, seed=length)
    attached = crc.attach(bits)
    assert attached[length:].tolist() == long_division(bits, crc)
    assert crc.holds(attached)
    attached[length // 2] ^= 1
    assert not crc.holds(attached)


def test_crc16_of_a_long_block_equals_the_standard_library():
    bits = random_bits(1_000_000)
    parity = np.packbits(CRC16.attach(bits)[-16:]).tobytes()
    assert int.from_bytes(parity) == binascii.crc_hqx(np.packbits(bits).tobytes(), 0)


@pytest.mark.parametrize(("base_graph", "rows", "edges"), [(1, 46, 316), (2, 42, 197)])
def test_codewords_satisfy_every_check_at_every_lifting_size(base_graph, rows, edges):
    assert len(LIFTING_SETS) == 51
    for lifting in LIFTING_SETS:
        code = ldpc_code(base_graph, lifting)
        assert (code.rows, len(code.edge_columns)) == (rows, edges)
        bits = random_bits(code.systematic_columns * lifting, seed=lifting)
        word = code.encode(bits[None])[0]
        assert np.array_equal(word[: len(bits)], bits)
        taken = (
            code.edge_columns[:, None] * lifting + (np.arange(lifting) + code.edge_shifts[:, None]) % lifting
        )
        assert not np.bitwise_xor.reduceat(word[taken], code.row_starts[:-1]).any()


def literal_encoding(payload, transport, rv):
    """TS 38.212 5.2.2, 5.4.2 and 5.5 as written, with None for a filler bit."""
    a, r = len(payload), transport.code_rate
    b = [*payload, *long_division(payload, CRC24A if a > 3824 else CRC16)]
    graph = 2 if a <= 292 or (a <= 3824 and r <= 0.67) or r <= 0.25 else 1
    k_cb = 8448 if graph == 1 else 3840
    c = 1 if len(b) <= k_cb else -(-len(b) // (k_cb - 24))
    k_prime = (len(b) + (24 * c if c > 1 else 0)) // c
    k_b = 22 if graph == 1 else 6 + 2 * (len(b) > 192) + (len(b) > 560) + (len(b) > 640)
    z = min(z for z in LIFTING_SETS if k_b * z >= k_prime)
    k, n = (22 * z, 66 * z) if graph == 1 else (10 * z, 50 * z)
    n_cb = (
        n if transport.limited_buffer_size is None else min(n, transport.limited_buffer_size * 3 // (c * 2))
    )
    k0 = (
        [0, 17, 33, 56][rv] * n_cb // (66 * z) * z
        if graph == 1
        else [0, 13, 25, 43][rv] * n_cb // (50 * z) * z
    )
    q, unit, g = transport.modulation_order, transport.modulation_order * transport.layers, []
    for index in range(c):
        block = b[index * len(b) // c : (index + 1) * len(b) // c]
        block += long_division(block, CRC24B) if c > 1 else []
        word = ldpc_code(graph, z).encode(np.array([block], np.uint8))[0].tolist()
        d = (word[:k_prime] + [None] * (k - k_prime) + word[k:])[2 * z :]
        rounds_down = index <= c - transport.coded_bits // unit % c - 1
        size = unit * (transport.coded_bits // (unit * c) + (not rounds_down))
        e, j = [], 0
        while len(e) < size:
            if d[(k0 + j) % n_cb] is not None:
                e.append(d[(k0 + j) % n_cb])
            j += 1
        g += [e[i * size // q + j] for j in range(size // q) for i in range(q)]
    return g


@given(transport=transport_formats(), rv=st.integers(0, 3))
def test_encoding_equals_a_literal_reading(transport, rv):
    payload = random_bits(transport.size)
    assert encode(payload, transport, rv).tolist() == literal_encoding(payload, transport, rv)


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize("limit", [None, 25104, 12552])
def test_every_version_with_and_without_the_limited_buffer(rv, limit):
    transport = TransportFormat(12552, 0.6, 4, 1, 4 * 5231, limit)
    payload = random_bits(transport.size)
    assert segment(transport).buffer_size == {None: 19008, 25104: 18828, 12552: 9414}[limit]
    assert encode(payload, transport, rv).tolist() == literal_encoding(payload, transport, rv)


def test_reference_channels_of_ts_38104(tabulated):
    channels = json.loads((tabulated / "standard/conformance.json").read_text())["frc"]
    assert len(channels) == 44
    for frc in channels.values():
        table = "qam256" if frc["mcs_table"] == "5.1.3.1-2" else "qam64"
        order, rate = mcs_entry(table, frc["mcs_index"], transform_precoding=frc["mcs_table"] == "6.1.4.1-1")
        assert (order, rate * 1024) == (ORDERS[frc["modulation"]], frc["code_rate_x1024"])
        size = transport_block_size(12 * frc["data_symbols"], frc["n_prb"], rate, order, frc["layers"])
        blocks = segment(TransportFormat(size, rate, order, frc["layers"], frc["coded_bits"]))
        assert (
            size,
            blocks.transport_crc.length,
            blocks.blocks,
            blocks.block_size,
            blocks.code.base_graph,
        ) == tuple(
            frc[key] for key in ("tbs", "tb_crc", "code_blocks", "cb_size_with_crc", "ldpc_base_graph")
        )


@pytest.mark.parametrize(
    ("arguments", "size"),
    [
        ((6, 1, 30 / 1024, 2, 1), 24),
        ((168, 273, 948 / 1024, 8, 4), 1277992),  # At most 156 elements count.
        ((152, 27, 0.5, 2, 1), 4096),  # N_info - 24 = 63.75 * 64 rounds up.
        ((154, 28, 0.5, 2, 1), 4352),  # N_info - 24 = 33.5 * 128: a tie goes up.
    ],
)
def test_transport_block_sizes_at_the_edges(arguments, size):
    assert transport_block_size(*arguments) == size


def test_limited_buffer_sizes():
    assert limited_buffer_size(275, 8, "qam256") == 1277992
    assert limited_buffer_size(33, 1, "qam64") == limited_buffer_size(66, 1, "qam64lowse") == 57376
    assert limited_buffer_size(32, 1, "qam64") == 27656


@pytest.mark.parametrize(
    ("table", "precoded", "count", "last_efficiency"),
    [
        ("qam64", False, 29, 5.5547),
        ("qam256", False, 28, 7.4063),
        ("qam64lowse", False, 29, 4.5234),
        ("qam64", True, 28, 5.5547),
        ("qam256", True, 28, 7.4063),
        ("qam64lowse", True, 28, 4.5234),
    ],
)
def test_mcs_tables_end_where_the_standard_reserves(table, precoded, count, last_efficiency):
    order, rate = mcs_entry(table, count - 1, precoded)
    assert order * rate == pytest.approx(last_efficiency, abs=1e-4)
    with pytest.raises(InputError, match=f"0 to {count - 1}"):
        mcs_entry(table, count, precoded)


def test_pi2bpsk_doubles_the_rate_of_the_lowest_indices_only():
    assert mcs_entry("qam64", 1, True, pi2bpsk=True) == (1, 314 / 1024)
    assert mcs_entry("qam64", 1, True) == (2, 157 / 1024)
    assert mcs_entry("qam64", 2, True, pi2bpsk=True) == (2, 193 / 1024)
    assert mcs_entry("qam64lowse", 5, True, pi2bpsk=True) == (1, 198 / 1024)

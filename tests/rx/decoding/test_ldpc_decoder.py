"""The LDPC decoder and the soft buffer."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import assume, given

from ota.nr.coding.crc import CRC16, CRC24B
from ota.nr.coding.encoder import encode
from ota.nr.coding.ldpc import CORE_ROWS, LIFTING_SETS, ldpc_code
from ota.nr.coding.segmentation import segment
from ota.nr.coding.transport import TransportFormat
from ota.rx.decoding.ldpc_decoder import LLR_LIMIT, LLR_SCALE, decode_blocks, empty_llrs
from ota.rx.decoding.soft_buffer import SoftBuffer
from tests.support.coding import random_bits, transport_formats

TWO_BLOCKS = TransportFormat(8968, 658 / 1024, 4, 1, 13824)


def noisy_llrs(bits, snr_db, seed=0):
    variance = 10 ** (-snr_db / 10)
    received = 1 - 2.0 * bits + np.sqrt(variance) * np.random.default_rng(seed).standard_normal(bits.shape)
    return (2 * received / variance).astype(np.float32)


def received_blocks(code, blocks, columns, snr_db):
    size, sent = code.systematic_columns * code.lifting, slice(2 * code.lifting, (2 + columns) * code.lifting)
    bits = CRC16.attach(random_bits((blocks, size - 16)))
    llrs = empty_llrs(code, blocks)
    llrs[:, sent] = np.rint(noisy_llrs(code.encode(bits)[:, sent], snr_db).clip(-20, 20) * LLR_SCALE)
    return bits, llrs


def decoded(code, llrs, iterations, stop_early=True):
    bits = np.zeros((len(llrs), code.systematic_columns * code.lifting), np.uint8)
    passed = np.zeros(len(llrs), bool)
    decode_blocks(code, llrs, CRC16, iterations, bits, passed, stop_early)
    return bits, passed


def plain_decoder(code, llrs, iterations):
    """The kernel in NumPy, in wide integers."""

    def box_plus(a, b):
        low = np.minimum(a, b)
        return low - (np.maximum(88 - abs(a - b), 0) * np.minimum(low, 26) >> 7)

    z, beliefs = code.lifting, llrs[: code.length].astype(int)
    positions = code.edge_columns[:, None] * z + (np.arange(z) + code.edge_shifts[:, None]) % z
    messages = np.zeros(positions.shape, int)
    for _ in range(iterations):
        for row in range(code.rows):
            edges = slice(*code.row_starts[row : row + 2])
            incoming = beliefs[positions[edges]] - messages[edges]
            sizes = list(abs(incoming))
            least = np.minimum(sizes.pop() if row >= CORE_ROWS else 1023, 1023)
            surer = []
            for size in sizes:
                least, surer = np.minimum(least, size), [*surer, np.maximum(least, size)]
            others = np.minimum(box_plus(reduce(box_plus, surer[::2]), reduce(box_plus, surer[1::2])), 1023)
            signs = np.where(incoming < 0, -1, 1)
            messages[edges] = (
                signs * signs.prod(0) * np.where(abs(incoming) > least, box_plus(others, least), others)
            )
            beliefs[positions[edges]] = incoming + messages[edges]
    return beliefs[: code.systematic_columns * z] < 0


@pytest.mark.parametrize(
    ("base_graph", "lifting"), [(1, 3), (1, 64), (1, 208), (1, 384), (2, 13), (2, 72), (2, 352)]
)
def test_kernel_equals_its_plain_reading_while_errors_remain(base_graph, lifting):
    code = ldpc_code(base_graph, lifting)
    sent, llrs = received_blocks(code, 2, 2 * code.systematic_columns, snr_db=-1)
    bits, _ = decoded(code, llrs, 3, stop_early=False)
    assert (bits != sent).any()
    assert np.array_equal(bits, [plain_decoder(code, block, 3) for block in llrs])


def test_blocks_with_different_parity_columns_are_decoded_as_if_alone():
    code = ldpc_code(1, 72)
    sent, llrs = received_blocks(code, 4, 44, snr_db=-1)
    llrs[1, 30 * 72 :] = llrs[2, 27 * 72 : 33 * 72] = 0
    bits, _ = decoded(code, llrs, 3, stop_early=False)
    assert (bits != sent).any(axis=1).all()
    assert np.array_equal(bits, [plain_decoder(code, block, 3) for block in llrs])


@pytest.mark.parametrize("base_graph", [1, 2])
def test_every_lifting_size_corrects_errors(base_graph):
    for lifting in LIFTING_SETS:
        code = ldpc_code(base_graph, lifting)
        sent, llrs = received_blocks(code, 3, 3 * code.systematic_columns, snr_db=4)
        bits, passed = decoded(code, llrs, 20)
        assert passed.all() and np.array_equal(bits, sent), lifting


def test_rate_one_half_works_within_a_decibel_of_capacity():
    # With binary input, capacity is 1/2 at 0.19 dB.
    code = ldpc_code(1, 384)
    assert decoded(code, received_blocks(code, 50, 44, snr_db=0.95)[1], 20)[1].mean() >= 0.9
    assert not decoded(code, received_blocks(code, 10, 44, snr_db=0.1)[1], 20)[1].any()


def test_the_surest_input_does_not_overflow():
    code = ldpc_code(1, 96)
    sent, llrs = received_blocks(code, 1, 66, snr_db=30)
    llrs[:, : code.length] = LLR_LIMIT * (1 - 2 * code.encode(sent).astype(np.int16))
    assert np.array_equal(decoded(code, llrs, 50, stop_early=False)[0], sent)


def add(buffer, llrs, transport, rv):
    quantized = np.rint(np.nan_to_num(llrs.clip(-20, 20)) * LLR_SCALE)
    buffer.add(quantized.reshape(-1, transport.modulation_order).T[None], transport, rv)


def decode(buffer):
    [(packed, ok)] = buffer.decode(20)
    return np.unpackbits(packed), ok


@given(transport=transport_formats())
def test_what_is_encoded_comes_back(transport):
    assume(transport.size + 24 < 0.9 * transport.coded_bits)
    payload, buffer = random_bits(transport.size), SoftBuffer(transport)
    add(buffer, noisy_llrs(encode(payload, transport, 0), snr_db=15), transport, 0)
    bits, ok = decode(buffer)
    assert ok and np.array_equal(bits, payload)


@pytest.mark.parametrize("limit", [None, 12040])
@pytest.mark.parametrize("second_rv", range(4))
def test_two_failures_combine_into_a_pass(second_rv, limit):
    first = replace(TWO_BLOCKS, limited_buffer_size=limit)
    second = replace(first, coded_bits=13000)
    payload, combined = random_bits(first.size), SoftBuffer(first)
    for seed, (transport, rv) in enumerate([(first, 0), (second, second_rv)]):
        llrs, alone = noisy_llrs(encode(payload, transport, rv), 1, seed), SoftBuffer(transport)
        add(alone, llrs, transport, rv)
        add(combined, llrs, transport, rv)
        assert not decode(alone)[1]
        bits, ok = decode(combined)
    assert ok and np.array_equal(bits, payload)


@pytest.mark.parametrize("transport", [TWO_BLOCKS, TransportFormat(24, 0.1, 2, 1, 288)])
@pytest.mark.parametrize("value", [0, np.nan, 1e-9])
def test_no_input_is_no_pass_although_zeros_satisfy_the_crc(transport, value):
    buffer = SoftBuffer(transport)
    assert not decode(buffer)[1]
    add(buffer, np.full(transport.coded_bits, value, np.float32), transport, 0)
    assert not decode(buffer)[1]


def test_zeros_pass_when_they_were_sent_but_not_when_mostly_erased():
    llrs, whole, part = np.full(13824, np.inf, np.float32), SoftBuffer(TWO_BLOCKS), SoftBuffer(TWO_BLOCKS)
    add(whole, llrs, TWO_BLOCKS, 0)
    llrs[9000:] = 0
    add(part, llrs, TWO_BLOCKS, 0)
    assert decode(whole)[1] and not decode(part)[1]


def test_good_code_blocks_of_different_transport_blocks_fail():
    first, second = (encode(random_bits(TWO_BLOCKS.size, seed), TWO_BLOCKS, 0) for seed in (1, 2))
    assert segment(TWO_BLOCKS).block_crc == CRC24B
    buffer = SoftBuffer(TWO_BLOCKS)
    add(buffer, noisy_llrs(np.concatenate([first[:6912], second[6912:]]), 20), TWO_BLOCKS, 0)
    bits, ok = decode(buffer)
    assert np.array_equal(bits[:4000], random_bits(TWO_BLOCKS.size, 1)[:4000]) and not ok


def test_transport_blocks_decoded_together_stay_apart():
    payloads = [random_bits(TWO_BLOCKS.size, seed) for seed in range(3)]
    llrs = np.array([noisy_llrs(encode(payload, TWO_BLOCKS, 0), 20).clip(-20, 20) for payload in payloads])
    llrs[1, 9000:] = 0
    buffer = SoftBuffer(TWO_BLOCKS, 3)
    buffer.add(LLR_SCALE * llrs.reshape(3, -1, TWO_BLOCKS.modulation_order).mT, TWO_BLOCKS, 0)
    decoded = buffer.decode(20)
    assert [ok for _, ok in decoded] == [True, False, True]
    assert all(np.array_equal(np.unpackbits(decoded[n][0]), payloads[n]) for n in (0, 2))

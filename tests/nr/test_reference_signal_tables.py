"""The standard's sequences and tables against the reference copies and a literal reading."""

import csv
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.nr import dmrs, dmrs_positions, low_papr, ptrs, ssb
from ota.nr.mapper import map_codeword
from ota.nr.modulation import modulate, shaping_response
from ota.nr.sequences import gold
from tests.support import literal

LINKS = {"uplink": "pusch", "downlink": "pdsch"}


@pytest.fixture(scope="module")
def standard(tabulated):
    return literal.Standard(tabulated)


@pytest.fixture(scope="module")
def positions(tabulated):
    return json.loads((tabulated / "standard/dmrs_positions.json").read_text())


@given(st.integers(0, 2**31 - 1), st.integers(0, 7000))
def test_gold_sequence(c_init, length):
    assert gold(c_init, length).tolist() == literal.gold(c_init, length)


@pytest.mark.parametrize("order", [1, 2, 4, 6, 8])
@pytest.mark.parametrize("layers", [1, 2, 3, 4])
def test_scrambling_modulation_and_layer_mapping(order, layers):
    bits = np.random.default_rng(order).integers(0, 2, 301 * order * layers, np.uint8)
    scrambled = bits ^ np.array(literal.gold(987654, len(bits)), np.uint8)
    stream = literal.pi2bpsk(scrambled.tolist()) if order == 1 else literal.qam(scrambled, order)
    np.testing.assert_allclose(modulate(scrambled, order), stream, atol=1e-6)
    expected = [stream[layer::layers] for layer in range(layers)]
    np.testing.assert_allclose(map_codeword(bits, 987654, order, layers), expected, atol=1e-6)


def test_shaping_is_the_proposed_filter_at_unit_power():
    raw = 1 - 0.56 * np.cos(2 * np.pi * np.arange(48) / 48)
    np.testing.assert_allclose(
        shaping_response((0.28, 1, 0.28), 48), raw / np.sqrt(np.mean(raw**2)), atol=1e-12
    )


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("dmrs_type", "count"), [("type1", 8), ("type2", 12), ("etype1", 16), ("etype2", 24)]
)
def test_cover_codes_and_ptrs_offsets(standard, link, dmrs_type, count):
    pattern = dmrs.standard_pattern(link, dmrs_type)
    assert pattern.ports() == tuple(range(count))
    offsets = standard.offsets[LINKS[link]][f"type{dmrs_type[-1]}"]
    for port in range(count):
        row, code = standard.port_row(link, dmrs_type, port), pattern.codes[port]
        assert (code.cdm_group, code.time) == (row["cdm_group"], tuple(row["w_t"]))
        assert (2 * code.frequency)[:4] == tuple(complex(*w) for w in row["w_f"])
        assert (port in pattern.ports(1)) == (str(row["port"]) in offsets)
        for offset, expected in enumerate(offsets.get(str(row["port"]), ())):
            assert ptrs.re_offset(pattern, port, offset) == expected


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("mapping", "AB")
@pytest.mark.parametrize("length", [1, 2])
def test_dmrs_positions(positions, link, mapping, length):
    for duration, row in positions[f"{LINKS[link]}_{('single', 'double')[length - 1]}"][mapping].items():
        for additional, expected in enumerate([*row, None, None][:4]):
            found = dmrs_positions.additional_positions(link, mapping, length, int(duration), additional)
            assert found == (None if expected is None else tuple(expected))


@pytest.mark.parametrize(("table", "mapping", "l0"), [("A_l0_2", "A", 2), ("A_l0_3", "A", 3), ("B", "B", 0)])
def test_dmrs_positions_with_hopping(positions, table, mapping, l0):
    for duration, row in positions["pusch_hopping"][table].items():
        for additional, hop in np.ndindex(4, 2):
            expected = row[min(additional, 1)][hop]
            found = dmrs_positions.hop_positions(mapping, l0, int(duration), additional, hop)
            assert found == (expected and tuple(expected))


@given(
    st.integers(0, 6), st.integers(1, 8), st.sets(st.integers(0, 13), max_size=4), st.sampled_from([1, 2, 4])
)
def test_ptrs_symbols(start, count, dmrs_symbols, density):
    found = ptrs.symbols(range(start, start + count), dmrs_symbols, density)
    assert list(found) == literal.ptrs_symbols(start, count, dmrs_symbols, density)


@pytest.mark.parametrize("pattern", [(2, 2), (2, 4), (4, 2), (4, 4), (8, 4)])
def test_ptrs_positions_before_the_dft(pattern):
    for size in range(48, 3241, 12):
        assert ptrs.pre_dft_positions(size, *pattern).tolist() == literal.pre_dft_positions(size, *pattern)


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 72, 150, 540])
def test_low_papr_sequences(standard, length):
    for u in range(30):
        v = u % 2 if length >= 72 else 0
        np.testing.assert_allclose(
            low_papr.type1(length, u, v), standard.low_papr_type1(length, u, v), atol=1e-8
        )
    for u in range(30 if length < 30 else 2):
        np.testing.assert_allclose(
            low_papr.type2(length, u, 77 + u), standard.low_papr_type2(length, u, 77 + u), atol=1e-8
        )


def test_proposed_sequences(tabulated):
    rows = list(csv.DictReader((tabulated / "proposals/low-papr-sequences.csv").read_text().splitlines()))
    assert len(rows) == 180
    for row in rows:
        x = np.array(row["sequence"].split(), int)
        turned = [(1 - 2 * bit) * 1j**n for n, bit in enumerate(x.tolist())]
        expected = np.exp(1j * np.pi * x / 4) if row["family"] == "qpsk" else literal.dft(turned)
        np.testing.assert_allclose(
            low_papr.proposed(row["family"], len(x))[int(row["index"])], expected, atol=1e-9
        )


def test_the_ss_block_is_the_one_that_a_base_station_sent(reference):
    """`sib1` is slot 0 of cell 500 at 15 kHz, and has candidate 0 on symbols 2 to 5."""
    samples = np.fromfile(reference / "recordings/sib1.cf32", np.complex64)
    starts = 80 + 1096 * np.arange(4) + 1096 * ssb.first_symbol("A", 0)
    bins = np.fft.fftshift(np.fft.fft([samples[start : start + 1024] for start in starts]), axes=1)
    ours, known = ssb.block(500, 0), ~ssb.pbch_masks(500)[1]

    def likeness(first):
        theirs = bins[:, first : first + 240] * known
        inner = np.abs((theirs * ours.conj()).sum(axis=1))
        return np.min(inner / (np.linalg.norm(theirs, axis=1) * np.linalg.norm(ours * known, axis=1) + 1e-9))

    assert max(map(likeness, range(200, 585))) > 0.99


def test_ss_block_candidates():
    assert [ssb.first_symbol("C", index) for index in range(8)] == [2, 8, 16, 22, 30, 36, 44, 50]
    assert [ssb.first_symbol("B", index) for index in range(8)] == [4, 8, 16, 20, 32, 36, 44, 48]
    n = (0, 1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 13, 15, 16, 17, 18)
    assert [ssb.first_symbol("D", i) for i in range(64)] == [s + 28 * k for k in n for s in (4, 8, 16, 20)]

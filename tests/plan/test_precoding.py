from pathlib import Path

import numpy as np
import pytest

from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.nr.codebooks import precoders, precoding_codepoints
from ota.plan.compile import compile_plan
from ota.tx.transmitter import Transmitter
from tests.support.plans import plan_of

VECTORS = Path(__file__).parent.parent / "vectors"
ENHANCED = {"type": "etype1"}


def test_every_precoder_equals_the_standard(tabulated):
    count = 0
    with np.load(tabulated / "standard" / "ul_codebooks.npz") as expected:
        for key in (key for key in expected if not key.endswith("_tpmi")):
            name, rank = key.split("_rank")
            table = precoders(
                {"ports2": "2", "ports4": "4", "ports4_tp": "4-dft-s"}.get(name, name), int(rank)
            )
            assert list(table) == list(expected[f"{key}_tpmi"]), key
            np.testing.assert_allclose(list(table.values()), expected[key], atol=1e-7, err_msg=key)
            count += len(table)
    assert count == 2298


@pytest.mark.parametrize(
    "name", ["slot03_ul_1layer_tpmi4", "slot04_ul_2layer_tpmi2", "slot06_ul_4layer_tpmi4"]
)
def test_precoded_dmrs_matches_sionna(name):
    plan = compile_plan(load_experiment(VECTORS / f"{name}.toml"))
    with np.load(VECTORS / f"{name}.npz") as vector:
        slot, expected = int(vector["slot"]), vector["grid"]
    symbols = list(plan.slots[slot][0].layout.dmrs_symbols)
    np.testing.assert_allclose(Transmitter(plan).grid(slot)[:, symbols], expected[:, symbols], atol=3e-3)


@pytest.mark.parametrize(
    ("codebook", "bits"),
    [
        ("codebook1_ng1n4n1", [4, 6, 7, 7, 7]),
        ("codebook1_ng1n2n2", [4, 6, 7, 7, 7]),
        ("codebook2", [5, 9, 10, 10, 10]),
        ("codebook3", [4, 7, 9, 10, 10]),
        ("codebook4", [3, 6, 7, 8, 8]),
    ],
)
def test_the_precoding_field_has_the_standards_width(codebook, bits):
    counts = [len(precoding_codepoints(codebook, rank, "full")) for rank in (1, 2, 3, 4, 8)]
    assert [(count - 1).bit_length() for count in counts] == bits


def test_the_precoding_field_has_the_standards_order():
    four = precoding_codepoints("4", 2, "full")
    expected = {
        4: (2, 0),
        10: (3, 0),
        11: (4, 0),
        12: (1, 4),
        20: (2, 6),
        30: (4, 1),
        32: (1, 12),
        61: (4, 4),
    }
    assert {value: four[value] for value in expected} == expected
    assert precoding_codepoints("4", 4, "partial") == four[:32]
    assert precoding_codepoints("2", 2, "none") == [(1, 0), (1, 1), (2, 0)]
    assert precoding_codepoints("codebook1_ng1n4n1", 8, "full")[96] == (5, 0)
    assert [tpmi for _, tpmi in precoding_codepoints("codebook4", 8, "none")] == list(range(255))


@pytest.mark.parametrize(
    ("precoding", "oscillators"),
    [
        ({"codebook": "codebook1_ng1n2n2"}, "00000000"),
        ({"codebook": "codebook2"}, "00110011"),
        ({"codebook": "codebook3"}, "01230123"),
        ({"codebook": "codebook4"}, "01234567"),
        ({"antenna_ports": 4, "tpmi": 6}, "0101"),
        ({"antenna_ports": 4, "tpmi": 0, "coherence": "full"}, "0000"),
        ({"antenna_ports": 4, "tpmi": 0, "oscillators": [5, 5, 2, 2]}, "1100"),
    ],
)
def test_each_coherent_group_has_an_oscillator(precoding, oscillators):
    (ue,) = plan_of({"rank": 2, "precoding": precoding}).ues
    assert "".join(map(str, ue.antenna_oscillators)) == oscillators


def test_transform_precoding_has_its_own_four_port_table():
    ue = {"precoding": {"antenna_ports": 4, "tpmi": 12}}
    assert plan_of(ue).ues[0].precoder[0].ravel().tolist() == [0.5] * 4
    assert plan_of(ue | {"transform_precoding": True}).ues[0].precoder[0].ravel().tolist() == [
        0.5,
        0.5,
        0.5,
        -0.5,
    ]


def test_non_codebook_layers_go_to_their_srs_resources():
    (ue,) = plan_of({"precoding": {"antenna_ports": 8, "srs_resources": [1, 4, 6]}}).ues
    np.testing.assert_array_equal(ue.precoder[0], np.eye(8)[:, [1, 4, 6]])


def test_a_users_matrix_is_applied_as_written():
    plain = Transmitter(plan_of({"rank": 2, "ptrs": {}})).grid(0)
    precoded = Transmitter(
        plan_of({"ptrs": {}, "precoding": {"matrix": [[1, 0], ["0.5 - 2i", "j"], [0, -1]]}})
    )
    expected = np.einsum("al,lsk->ask", [[1, 0], [0.5 - 2j, 1j], [0, -1]], plain)
    np.testing.assert_allclose(precoded.grid(0), expected, atol=1e-5)


def test_precoding_groups_count_from_point_a():
    precoding = {"matrices": [[[1], [0]], [[0], [1]]], "prg_size": 4}
    plan = plan_of({"precoding": precoding}, link="downlink", carrier={"prbs": 8, "first_crb": 3})
    assert plan.ues[0].precoder[:, 1, 0].real.tolist() == [0, 1, 1, 1, 1, 0, 0, 0]
    assert [len(part.subcarriers) // 12 for part in plan.slots[0][0].layout.parts] == [1, 4, 3]


def test_downlink_ues_get_orthogonal_beams_in_every_group():
    ue = {"rank": 2, "precoding": {"antenna_ports": 8, "beams": "cycling", "prg_size": 2}}
    weights = np.concatenate([own.precoder for own in plan_of(ue, ue, link="downlink").ues], axis=2)
    np.testing.assert_allclose(weights.conj().swapaxes(1, 2) @ weights, [np.eye(4)] * 24, atol=1e-6)
    assert np.array_equal(weights[0], weights[1]) and not np.allclose(weights[1], weights[2])


def test_two_panels_each_take_their_own_tpmi():
    precoding = {"antenna_ports": 4, "tpmi": 4, "second_tpmi": 1}
    (ue,) = plan_of({"rank": 3, "dci_value": 1, "multi_trp": "sdm", "precoding": precoding}).ues
    half = np.sqrt(0.5)
    assert [layer.port for layer in ue.layers] == [0, 2, 3]
    np.testing.assert_allclose(
        ue.precoder[0], [[half, 0, 0], [half * 1j, 0, 0], [0, 0.5, 0.5], [0, 0.5, -0.5]]
    )
    assert ue.antenna_oscillators == (0, 0, 1, 1)


def test_a_downlink_layers_trp_follows_its_cdm_group():
    ue = {"ports": [0, 1, 2, 3, 8], "multi_trp": "sdm"}
    assert plan_of(ue, link="downlink", dmrs=ENHANCED).ues[0].antenna_oscillators == (0, 0, 1, 1, 0)


@pytest.mark.parametrize(
    ("link", "precoding", "words"),
    [
        ("uplink", {"antenna_ports": 4, "tpmi": 22}, r"tpmi: .* no TPMI 22 at rank 2.*\nUse 0-21"),
        ("uplink", {"codebook": "codebook4", "tpmi": 0}, r"Use 8-35,256"),
        ("uplink", {"antenna_ports": 8, "tpmi": 0}, "codebook: a TPMI needs"),
        ("uplink", {"antenna_ports": 4, "codebook": "codebook2"}, "codebook: a TPMI needs"),
        ("uplink", {"antenna_ports": 3, "tpmi": 0}, "antenna_ports: a TPMI needs"),
        ("uplink", {"antenna_ports": 1}, "antenna_ports: a layer goes to antenna 1"),
        ("uplink", {"antenna_ports": 2, "tpmi": 0, "matrix": [[1, 0], [0, 1]]}, "also chooses"),
        ("uplink", {"matrix": [[1, 1], [1, 1]]}, "not independent"),
        ("uplink", {"matrix": [[1, 0], [1]]}, "shape"),
        ("uplink", {"matrix": [[1, 0], [0, "nan"]]}, "at most 1000"),
        ("uplink", {"matrix": [[1, 0], [0, "one"]]}, "a weight is a number"),
        ("uplink", {"srs_resources": [1, 1]}, "srs_resources"),
        ("uplink", {"prg_size": 2}, "wideband"),
        ("uplink", {"antenna_ports": 2, "second_tpmi": 0}, "multi_trp"),
        ("uplink", {"oscillators": [0]}, "1 are listed for 2"),
        ("downlink", {"beams": "cycling"}, "prg_size"),
        ("downlink", {"srs_resources": [0, 1]}, "uplink"),
    ],
)
def test_a_precoder_that_cannot_be_built_is_refused_even_when_not_strict(link, precoding, words):
    with pytest.raises(InputError, match=words):
        plan_of({"rank": 2, "precoding": precoding}, link=link, strict=False)

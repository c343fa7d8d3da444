import csv
import json
import math

import numpy as np
import pytest

from ota.errors import InputError
from ota.nr import ptrs_signalling
from ota.nr.dmrs import standard_pattern
from tests.support.plans import plan_of

EIGHT = [0, 1, 2, 3, 8, 9, 10, 11]
CODEBOOK2 = {"codebook": "codebook2", "tpmi": 0}


def ptrs_of(ue, **sections):
    plan = plan_of({"ptrs": {}} | ue, **{"dmrs": {"type": "etype1"}, "carrier": {"prbs": 8}} | sections)
    return plan.ues[0].ptrs


def carriers(ue, **sections):
    """Return the DMRS port of each PTRS port that is sent."""
    return {sent.port: ue["ports"][sent.layer] for sent in ptrs_of(ue, **sections).ports}


def boosts_db(ue, **sections):
    return [20 * math.log10(sent.amplitude) for sent in ptrs_of(ue, **sections).ports]


@pytest.fixture(scope="module")
def rules(tabulated):
    return json.loads((tabulated / "standard" / "ptrs_rules.json").read_text())


def test_two_port_fields_equal_the_standards_tables(rules):
    for table, ue, shares in (
        ("26A", {"ports": EIGHT, "precoding": CODEBOOK2}, ([0, 1, 2, 3], [8, 9, 10, 11])),
        ("26", {"ports": [0, 1, 2, 3], "precoding": {"antenna_ports": 4, "tpmi": 0}}, ([0, 2], [1, 3])),
        ("25A", {"ports": [0, 1, 2, 3], "multi_trp": "sdm"}, ([0, 1], [2, 3])),
    ):
        for row in rules["association"][f"7.3.1.1.2-{table}"]["rows"]:
            value, *ordinals = row.values()
            own = ue | {"ptrs": {"max_ports": 2, "association": value}}
            assert carriers(own) == {port: shares[port][ordinals[port] - 1] for port in (0, 1)}
        assert ptrs_of(own).field.table.endswith(table)


@pytest.mark.parametrize(
    ("mcs", "value", "port"), [([10, 20], 2, 8), ([10, 20], 0, 2), ([20, 10], 1, 1), ([9, 9], 0, 0)]
)
def test_one_port_follows_the_codeword_with_the_higher_mcs(mcs, value, port):
    assert carriers({"ports": [0, 1, 2, 3, 8], "mcs": mcs, "ptrs": {"association": value}}) == {0: port}


def test_the_antennas_that_share_a_port_differ_between_4_and_8(rules):
    two = {"max_ports": 2}
    for count in (2, 4, 8):
        for port, antennas in rules["pusch_ports_sharing_ptrs"][f"{count}_ports"].items():
            for antenna in antennas:
                precoding = {"antenna_ports": count, "tpmi": antenna - 1000}
                precoding |= {"codebook": "codebook4"} if count == 8 else {}
                assert carriers({"ports": [0], "ptrs": two, "precoding": precoding}) == {int(port): 0}


def test_the_fields_width_follows_the_configured_rank():
    ue = {"ports": [0, 1, 2, 3], "ptrs": {"max_ports": 2, "association": 1}}
    precoding = {"codebook": "codebook2", "tpmi": 4}
    assert ptrs_of(ue | {"precoding": precoding}).field.bits == 2
    wide = ue | {"ptrs": {"max_ports": 2, "association": 4}, "precoding": precoding | {"max_rank": 8}}
    assert carriers(wide) == {0: 1, 1: 2}


def test_without_a_codebook_the_srs_resources_say_which_port_a_layer_shares():
    ue = {"ports": [0, 1, 2], "ptrs": {"max_ports": 2, "layer_ports": [1, 0, 0], "association": 2}}
    assert (carriers(ue), ptrs_of(ue).layer_ports) == ({0: 2, 1: 0}, (1, 0, 0))


@pytest.mark.parametrize(
    ("ptrs", "expected", "proposed"),
    [
        ({"association_scheme": "higher-mcs", "association": 1}, {0: 9}, False),
        ({"association_scheme": "any-port", "association": 3}, {0: 3}, True),
        ({"association_scheme": "any-port", "association": 7}, {0: 11}, True),
        ({"association_scheme": "four-bit", "max_ports": 2, "association": 0b0110}, {0: 1, 1: 10}, False),
        (
            {"association_scheme": "borrowed-bits", "max_ports": 2, "association": 1, "borrowed_bits": 2},
            {0: 1, 1: 10},
            True,
        ),
    ],
)
def test_the_four_association_schemes(ptrs, expected, proposed):
    ue = {"ports": EIGHT, "mcs": [10, 20], "precoding": CODEBOOK2, "ptrs": ptrs}
    assert carriers(ue) == expected
    assert bool(plan_of(ue, dmrs={"type": "etype1"}).non_standard) == proposed


@pytest.mark.parametrize(
    ("ue", "expected"),
    [
        ({"ports": [3, 2]}, {0: 2}),
        ({"ports": EIGHT, "mcs": [10, 20]}, {0: 8}),
        ({"ports": EIGHT, "mcs": [20, 20]}, {0: 0}),
        ({"ports": [0, 2, 3], "multi_trp": "sdm", "ptrs": {"max_ports": 2}}, {0: 0, 1: 2}),
    ],
)
def test_the_downlink_takes_the_lowest_port(ue, expected):
    assert carriers(ue, link="downlink") == expected


def test_power_equals_the_standards_tables(rules):
    for name, boost in (("3", ptrs_signalling.uplink_boost_db), ("3B", ptrs_signalling.two_panel_boost_db)):
        for state in (0, 1):
            for row in rules["ul_power"][f"6.2.3.1-{name}"][f"0{state}"]:
                words = {"full": "full", "partial": "partial", "non": "none"}
                for coherence in (
                    words[w] for w in row["coherence"].replace("all", "full_non").split("_") if w in words
                ):
                    assert [boost(row["layers"], count, coherence, state) for count in (1, 2)] == list(
                        row["db"].values()
                    )
    assert [ptrs_signalling.downlink_boost_db(n) for n in range(1, 9)] == rules["dl_power"]["4.1-2A"]["0"]


@pytest.mark.parametrize(
    ("rank", "precoding", "ptrs", "ratios"),
    [
        (8, {"codebook": "codebook1_ng1n4n1"}, {}, [8]),
        (8, CODEBOOK2, {"max_ports": 2}, [8, 8]),
        (8, CODEBOOK2, {}, [4]),
        (5, CODEBOOK2, {"max_ports": 2}, [4, 6]),
        (5, CODEBOOK2, {"max_ports": 2, "power_state": 1}, [5, 5]),
        (7, {"codebook": "codebook3"}, {"max_ports": 2, "association": 8}, [2, 4]),
        (8, {"codebook": "codebook4"}, {"max_ports": 2}, [2, 2]),
        (8, {}, {"max_ports": 2}, [2, 2]),
        (8, CODEBOOK2, {"max_ports": 2, "boost": False}, [1, 1]),
    ],
)
def test_eight_port_power(rank, precoding, ptrs, ratios):
    np.testing.assert_allclose(
        boosts_db({"rank": rank, "precoding": precoding, "ptrs": ptrs}), 10 * np.log10(ratios)
    )


def test_power_follows_coherence_and_the_layers_of_a_trp():
    four = [boosts_db({"rank": 4, "precoding": {"antenna_ports": 4, "tpmi": tpmi}})[0] for tpmi in (0, 1, 3)]
    assert four == pytest.approx([0, 3, 6])
    ue = {"ports": [0, 2, 3], "multi_trp": "sdm", "ptrs": {"max_ports": 2}}
    assert boosts_db(ue, link="downlink") == pytest.approx([0, 3])


def test_density_from_thresholds():
    ptrs = {"mcs_thresholds": [5, 10, 20]}
    found = [ptrs_of({"mcs": mcs, "ptrs": ptrs}) for mcs in (4, 5, 9, 10, 19, 20, 28)]
    assert [own and own.time_density for own in found] == [None, 4, 4, 2, 2, 1, 1]
    assert ptrs_of({"mcs": 10, "ptrs": {"mcs_thresholds": [5, 10, 10]}}).time_density == 1
    assert ptrs_of({"ports": EIGHT, "mcs": [4, 20], "ptrs": ptrs}).time_density == 1
    found = [ptrs_of({"prbs": prbs, "ptrs": {"prb_thresholds": [3, 8]}}) for prbs in (2, 3, 7, 8)]
    assert [own and own.frequency_density for own in found] == [None, 2, 2, 4]
    halved = {"multi_trp": "fdm-a", "ptrs": {"prb_thresholds": [3, 8]}}
    assert ptrs_of(halved, link="downlink").frequency_density == 2


def test_sample_groups_from_thresholds():
    ue = {"transform_precoding": True, "ptrs": {"prb_thresholds": [2, 3, 4, 5, 6]}}
    found = [ptrs_of(ue | {"prbs": prbs}, dmrs={}) for prbs in range(1, 7)]
    patterns = [own and (own.groups, own.samples_per_group) for own in found]
    assert patterns == [None, (2, 2), (2, 4), (4, 2), (4, 4), (8, 4)]


@pytest.mark.parametrize(
    ("link", "ue", "is_sent"),
    [
        ("uplink", {"mcs": 0, "prbs": 1}, True),
        ("downlink", {"mcs": 9}, False),
        ("downlink", {"mcs": 10}, True),
        ("downlink", {"mcs": 5, "mcs_table": "qam256"}, True),
        ("downlink", {"prbs": 2}, False),
        ("downlink", {"mcs": 0, "ptrs": {"time_density": 1}}, True),
        ("downlink", {"rnti": 65535}, False),
        ("uplink", {"mapping": "B", "symbols": 3, "ptrs": {"time_density": 4}}, False),
        ("downlink", {"mapping": "B", "symbols": 3, "ptrs": {"time_density": 2}}, True),
        ("downlink", {"mapping": "B", "symbols": 4, "ptrs": {"time_density": 4}}, False),
    ],
)
def test_ptrs_that_is_dropped_gets_a_note(link, ue, is_sent):
    plan = plan_of({"ptrs": {}} | ue, link=link)
    assert (plan.layers[0].ptrs_port is not None) == is_sent
    assert any("no PTRS is sent" in note for note in plan.notes) != is_sent


def test_the_proposed_offsets_equal_their_publication(tabulated):
    for line in csv.DictReader((tabulated / "proposals" / "ptrs-offsets.csv").read_text().splitlines()):
        example, family, port, *offsets = map(int, line.values())
        assert [
            ptrs_signalling.subcarrier(
                standard_pattern("uplink", f"etype{family}"), port, n, f"example{example}"
            )
            for n in range(4)
        ] == offsets
    plan = plan_of({"ports": [8], "ptrs": {"offset_table": "example2"}}, dmrs={"type": "etype1"})
    assert set(plan.slots[0][0].layout.ptrs[0].elements % 12) == {8}
    assert plan.non_standard


@pytest.mark.parametrize(
    ("link", "ptrs", "words"),
    [
        ("uplink", {"association": 2}, "only 2 DMRS ports"),
        ("uplink", {"association": 4}, "2 bits"),
        ("downlink", {"association": 1}, "only the uplink"),
        ("uplink", {"time_density": 2, "mcs_thresholds": [1, 2, 3]}, "also sets it"),
        ("uplink", {"mcs_thresholds": [3, 2, 1]}, "none below"),
        ("uplink", {"prb_thresholds": [1, 2, 3]}, "2 thresholds"),
        ("uplink", {"groups": 2}, "transform precoding"),
        ("uplink", {"association_scheme": "any-port"}, "ranks 5 to 8"),
        ("uplink", {"borrowed_bits": 1}, "borrowed-bits"),
        ("uplink", {"power_state": 1}, "without a codebook"),
        ("uplink", {"layer_ports": [0, 1]}, "max_ports = 2"),
    ],
)
def test_a_key_that_has_no_meaning_is_refused(link, ptrs, words):
    with pytest.raises(InputError, match=words):
        ptrs_of({"rank": 2, "ptrs": ptrs}, link=link)

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.nr.dmrs import standard_pattern
from ota.plan.compile import compile_plan
from ota.plan.resolve.ports import resolve_ports
from tests.support.plans import plan_of
from tests.support.port_rows import valid_rows

E1 = {"type": "etype1"}


def resolved(*ues, **sections):
    experiment = load_experiment({"ue": list(ues), **sections})
    return resolve_ports(experiment)


def assigned(ranks, **sections):
    return [list(own.ports) for own in resolved(*({"rank": rank} for rank in ranks), **sections)]


@pytest.mark.parametrize(
    ("link", "dmrs", "ue", "expected"),
    [
        ("downlink", {"max_length": 2}, {"dci_value": 12}, ((0,), 2, 2)),
        ("downlink", E1 | {"max_length": 2}, {"dci_value": 27}, ((0,), 2, 2)),
        ("downlink", E1, {"dci_value": 3, "mcs": [4, 5]}, ((0, 1, 2, 3, 8, 9, 10, 11), 2, 1)),
        ("downlink", E1, {"dci_value": 3}, ((0,), 2, 1)),
        ("downlink", {}, {"dci_value": 12, "multi_trp": "sdm"}, ((0, 2, 3), 2, 1)),
        ("uplink", E1, {"dci_value": 2, "rank": 4}, ((0, 1, 8, 9), 1, 1)),
        ("uplink", {}, {"dci_value": 3, "transform_precoding": True}, ((3,), 2, 1)),
        ("downlink", {"port_subset": [8, 2]}, {"dci_value": 1}, ((0, 1), 1, 1)),
        (
            "downlink",
            {"port_tables": "su-mu-epre", "max_length": 2},
            {"dci_value": 38},
            ((0, 1, 2, 4, 6), 2, 2),
        ),
    ],
)
def test_a_value_selects_its_row(link, dmrs, ue, expected):
    (own,) = resolved(ue, link=link, dmrs=dmrs)
    assert (own.ports, own.cdm_groups_without_data, own.length) == expected


def test_the_pi2bpsk_table_carries_n_scid():
    ue = {"dci_value": 3, "transform_precoding": True, "pi2bpsk": True, "mcs": 0}
    (own,) = resolved(ue, dmrs={"low_papr_r16": True})
    assert (own.table.name, own.ports, own.n_scid) == ("7.3.1.1.2-6A", (2,), 1)
    assert resolved(ue | {"mcs": 5}, dmrs={"low_papr_r16": True})[0].ports == (3,)


def test_a_list_finds_a_row_with_its_ports():
    for name, table, row in valid_rows()[::37]:
        if table.kind == "plain":
            dmrs = {"type": table.dmrs_type, "max_length": table.max_length, "port_tables": name}
            dmrs |= {"length": row.front_load_symbols, "cdm_groups_without_data": row.cdm_groups_without_data}
            (own,) = resolved({"ports": [1000 + port for port in row.ports]}, link=table.link, dmrs=dmrs)
            assert (own.row.ports, own.row.cdm_groups_without_data) == (
                row.ports,
                row.cdm_groups_without_data,
            )


def test_a_list_that_no_row_offers_is_allowed_with_a_note():
    plan = plan_of({"ports": [1, 3]})
    assert ["no row of Table 7.3.1.1.2-9" in note for note in plan.notes] == [True]
    assert plan.non_standard == plan_of({"ports": [0, 2]}).notes == ()


def test_a_list_takes_the_flags_that_describe_its_partners():
    sections = {"link": "downlink", "dmrs": {"port_tables": "mu-flags"}}
    assert [own.shared_cdm_groups for own in resolved({"ports": [0]}, {"ports": [1]}, **sections)] == [
        (0, 1)
    ] * 2
    assert [own.shared_cdm_groups for own in resolved({"ports": [0, 1]}, {"ports": [2, 3]}, **sections)] == [
        (1,),
        (0,),
    ]


@pytest.mark.parametrize(
    ("rank", "split"), [(4, "0000"), (5, "00111"), (6, "000111"), (7, "0001111"), (8, "00001111")]
)
def test_codewords_split_the_layers(rank, split):
    assert "".join(str(layer.codeword) for layer in plan_of({"rank": rank}, dmrs=E1).layers) == split


@pytest.mark.parametrize(("mcs", "rv", "block"), [([26, 17], [1, 0], 1), ([17, 26], [0, 1], 0)])
def test_the_block_that_is_left_on_becomes_codeword_0(mcs, rv, block):
    (own,) = resolved({"rank": 2, "mcs": mcs, "rv": rv})
    assert (own.blocks, own.mcs, own.rv, own.layer_codewords) == ((block,), (17,), (0,), (0, 0))


@pytest.mark.parametrize(
    ("ue", "dmrs", "words"),
    [
        ({"dci_value": 6}, {}, r"6 is reserved in Table 7.3.1.1.2-8.*\nIts values are 0-5"),
        ({"dci_value": 0, "rank": 5}, {}, "no uplink table has rank 5"),
        ({"dci_value": 0, "ports": [1]}, {}, "ports: is 1, but value 0"),
        ({"dci_value": 0}, {"cdm_groups_without_data": 2}, "makes it 1"),
        ({"dci_value": 0}, {"before_rrc": True}, "no antenna-ports field"),
        ({"ports": [8]}, {}, r'has no port 8 \(TS 38.211 .*\n.*"etype1"'),
        ({"ports": [4]}, {"length": 1}, "needs two front-loaded"),
        ({"ports": [0, 1000]}, {}, "listed twice"),
        ({"ports": list(range(9))}, E1, "at most 8 layers"),
        ({}, {"cdm_groups_without_data": 3}, "two CDM groups"),
        ({"rank": 5}, {"length": 1}, "no ports of type1 suit 5 layers"),
        ({"rank": 5, "ptrs": {}}, {}, "no ports of type1 suit"),
        ({"mcs": [4, 5]}, {}, "one codeword"),
        ({"rank": 5, "mcs": [26, 5], "rv": 1}, E1, "switches a transport block off"),
        ({}, {"port_tables": "mirored"}, "Did you mean mirrored"),
        ({}, {"port_tables": "mu-flags"}, "has no uplink table"),
        ({}, {"port_subset": [0, 9]}, "not in the table"),
    ],
)
def test_what_cannot_be_signalled_is_refused_even_when_not_strict(ue, dmrs, words):
    with pytest.raises(InputError, match=words):
        plan_of(ue, dmrs=dmrs, strict=False)


def test_an_invalid_row_is_refused_and_a_duplicate_noted():
    with pytest.raises(InputError, match="port 4 lies in CDM group 2, which carries data"):
        plan_of({"dci_value": 56}, link="downlink", dmrs={"type": "etype2", "port_tables": "mirrored"})
    plan = plan_of({"dci_value": 3}, link="downlink", dmrs={"type": "type2", "port_tables": "mu-flags"})
    assert "repeats value 2" in plan.notes[0] and "mu-flags" in plan.non_standard[0]


def test_a_users_table_is_found_beside_the_experiment(tmp_path):
    (tmp_path / "own.csv").write_text("DMRS type;Value;Ports;CDM groups without data\n1;5;1003 1000;2\n")
    (tmp_path / "own.toml").write_text('[dmrs]\nport_tables = "own.csv"\n[[ue]]\nrank = 2\ndci_value = 5\n')
    plan = compile_plan(load_experiment(tmp_path / "own.toml"))
    assert [layer.port for layer in plan.layers] == [3, 0]
    assert "own.csv" in plan.non_standard[0]


def test_ports_go_across_groups_first_or_within_one_first():
    type2, within = {"dmrs": {"type": "type2"}}, {"scheduling": {"assign": "within-group"}}
    assert assigned([1, 1, 1, 1], **type2) == [[0], [2], [4], [1]]
    assert assigned([1, 1, 1, 1], **type2, **within) == [[0], [1], [2], [3]]
    assert assigned([4, 2], dmrs=E1) == [[0, 1, 8, 9], [2, 3]]
    assert assigned([2, 2], dmrs=E1, **within) == [[0, 1], [8, 9]]


def test_assignment_works_round_listed_ports_and_separate_prbs():
    ports = resolved({"ports": [0], "prbs": 4}, {"prbs": 4}, {"first_prb": 4})
    assert [own.ports for own in ports] == [(0,), (2,), (0,)]


def test_assignment_keeps_new_ports_out_of_a_legacy_ues_group():
    ues = [{"rank": 1}, {"rank": 3, "dmrs": E1}, {"rank": 1, "dmrs": E1}]
    plan = plan_of(*ues, link="downlink", scheduling={"assign": "within-group"})
    assert [layer.port for layer in plan.layers] == [0, 2, 3, 10, 1]


@pytest.mark.parametrize(
    ("rule", "groups"),
    [
        ("antenna-group-in-one-cdm-group", [0, 0, 0, 0, 1, 1, 1, 1]),
        ("antenna-group-across-cdm-groups", [0, 0, 1, 1] * 2),
    ],
)
def test_a_scheduling_rule_steers_the_assignment(rule, groups):
    plan = plan_of({"rank": 8, "precoding": {"codebook": "codebook2"}}, dmrs=E1, scheduling={"rules": [rule]})
    assert [layer.cdm_group for layer in plan.layers] == groups


@given(
    st.sampled_from(["type1", "type2", "etype1", "etype2"]),
    st.lists(st.integers(1, 8), min_size=1, max_size=8),
    st.sampled_from(["across-groups", "within-group"]),
)
def test_uplink_ports_are_assigned_whenever_there_are_enough(dmrs_type, ranks, order):
    sections = {"dmrs": {"type": dmrs_type}, "scheduling": {"assign": order}}
    if sum(ranks) > len(standard_pattern("uplink", dmrs_type).ports()):
        with pytest.raises(InputError, match="no ports"):
            assigned(ranks, **sections)
        return
    plan = plan_of(*({"rank": rank} for rank in ranks), carrier={"prbs": 2}, **sections)
    assert len({layer.port for layer in plan.layers}) == sum(ranks)
    assert plan.ues[0].dmrs_length == 1 + (sum(ranks) > len(standard_pattern("uplink", dmrs_type).ports(1)))

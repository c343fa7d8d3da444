import re
from pathlib import Path

import pytest

from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.plan.compile import compile_plan
from tests.support.plans import plan_of

DOWN = {"link": "downlink"}
E1, E2 = {"dmrs": {"type": "etype1"}}, {"dmrs": {"type": "etype2"}}
PTRS = {"ptrs": {}}


def on(*ports, **keys):
    return {"ports": list(ports), **keys}


def beams(size):
    return {"precoding": {"antenna_ports": 2, "beams": "cycling", "prg_size": size}}


def rule(name, **sections):
    return {"scheduling": {"rules": [name]}, **sections}


def partial(*ports):
    return on(*ports, precoding={"antenna_ports": 4, "tpmi": 1})


# Each case is what the refusal must say, an experiment that breaks the rule, and its nearest that does not.
CASES = {
    "time cover and PTRS": (
        r"port 4 uses the time cover code.*38.214 6.2.2",
        [on(0, 4, **PTRS)],
        [on(0, 4)],
        {},
    ),
    "time cover on the carrier": ("port 18 uses the time cover", [on(18, **PTRS)], [on(12, **PTRS)], E2),
    "port 8 of type 2": (
        "port 8 uses the time",
        [on(8, dmrs={"type": "type2"}, **PTRS)],
        [on(8, **E1, **PTRS)],
        {},
    ),
    "partner's time cover": ("which has PTRS.*5.1.6.2", [on(0, **PTRS), on(4)], [on(0, **PTRS), on(6)], DOWN),
    "port in a data group": ("carries data", [on(2)], [on(1)], {"dmrs": {"cdm_groups_without_data": 1}}),
    "barred row": ("value 11 of Table 7.3.1.2.2-1 .* at all", [on(0, 2), on(1)], [on(0, 1), on(2)], DOWN),
    "barred group": (
        "in CDM group 0",
        [on(0, 1, 2), on(12)],
        [on(0, 1, 2), on(4)],
        DOWN | {"dmrs": {"type": "etype2", "cdm_groups_without_data": 3}},
    ),
    "two codewords": ("two codewords", [on(0, 1, 2, 3, 8), on(9)], [on(0, 1, 8), on(9)], DOWN | E1),
    "flags": (
        "in CDM group 0",
        [{"dci_value": 9}, {"dci_value": 4}],
        [{"dci_value": 9}, {"dci_value": 10}],
        DOWN | {"dmrs": {"port_tables": "mu-flags"}},
    ),
    "families": ("cannot be paired", [on(0), on(1, **E2)], [on(0), on(1, **E1)], DOWN),
    "positions": (
        "same DMRS symbols",
        [on(0), on(1, dmrs={"additional_position": 2})],
        [on(0, prbs=4), on(1, first_prb=4, dmrs={"additional_position": 2})],
        DOWN,
    ),
    "legacy beside a new port": ("Rel-18 port", [on(0), on(8, **E1)], [on(0), on(10, **E1)], DOWN),
    "one port twice": ("same sequence", [on(0), on(0)], [on(0), on(0, dmrs={"n_scid": 1})], {}),
    "a hop meets a partner": (
        "same sequence",
        [on(0, prbs=2, frequency_hopping="inter-slot"), on(0, first_prb=4, prbs=2)],
        [on(0, prbs=2, frequency_hopping="inter-slot"), on(0, first_prb=2, prbs=2)],
        {},
    ),
    "data on a partner's DMRS": (
        "has data in CDM group 1",
        [on(0, dmrs={"cdm_groups_without_data": 1}), on(2)],
        [on(0, dmrs={"cdm_groups_without_data": 1}), on(1)],
        {},
    ),
    "PRG edges": (
        "only part of",
        [on(0, **beams(4)), on(1, prbs=6)],
        [on(0, **beams(4)), on(2, prbs=6)],
        DOWN,
    ),
    "PRG precoders": (
        "changes inside",
        [on(0, **beams(4)), on(1, **beams(2))],
        [on(0, **beams(2)), on(1, **beams(2))],
        DOWN,
    ),
    "orphan at the end": (
        "orphan REs",
        [{"prbs": 5}],
        [{"prbs": 5, "dmrs": {"unrestricted_scheduling": True}}],
        DOWN | E1,
    ),
    "orphan from point A": (
        "CRBs 1 to 4",
        [{"prbs": 4}],
        [{"first_prb": 1, "prbs": 4}],
        DOWN | E1 | {"carrier": {"prbs": 8, "first_crb": 1}},
    ),
    "orphan in a run": ("CRBs 4 to 4", [{"prb_set": [0, 1, 4, 6]}], [{"prb_set": [0, 1, 4, 5]}], DOWN | E1),
    "orphan of a TRP": ("ReceptionSchemeA", [{"prbs": 6, "multi_trp": "fdm-a"}], [{"prbs": 6}], DOWN | E1),
    "FD-OCC off": (
        "other frequency code",
        [on(0), on(1)],
        [on(0), on(2)],
        DOWN | {"dmrs": {"fd_occ_disabled": True}},
    ),
    "FD-OCC off and enhanced": ("type 1 or 2", [E1], [{}], DOWN | {"dmrs": {"fd_occ_disabled": True}}),
    "before RRC: port": ("before RRC configuration it is 0", [on(1)], [{}], {"dmrs": {"before_rrc": True}}),
    "before RRC: two symbols": (
        "before RRC configuration it is 1",
        [{"mapping": "B", "symbols": 2}],
        [{"mapping": "B", "symbols": 4}],
        {"dmrs": {"before_rrc": True, "cdm_groups_without_data": 2}},
    ),
    "before RRC: alone": (
        "not paired before",
        [{"dmrs": {"before_rrc": True}}, on(2)],
        [{}, on(2)],
        DOWN | {"dmrs": {"additional_position": 2}},
    ),
    "late start": ("Table 6.1.2.1-1", [{"first_symbol": 1}], [{"first_symbol": 1, "mapping": "B"}], {}),
    "position 3": (
        "needs type_a_position",
        [{}],
        [{"mapping": "B"}],
        {"dmrs": {"additional_position": 3, "type_a_position": 3}},
    ),
    "maxLength 2": (
        "maxLength 2 allows",
        [{"dmrs": {"max_length": 2}}],
        [{}],
        {"dmrs": {"additional_position": 2}},
    ),
    "coherent and two PTRS ports": (
        "fully coherent",
        [{"ptrs": {"max_ports": 2}, "precoding": {"codebook": "codebook1_ng1n4n1"}}],
        [{"ptrs": {"max_ports": 2}, "precoding": {"codebook": "codebook2"}}],
        {},
    ),
    "one TRP and two PTRS ports": (
        "needs two TRPs",
        [on(0, 2, ptrs={"max_ports": 2})],
        [on(0, 2, ptrs={"max_ports": 2}, multi_trp="sdm")],
        DOWN,
    ),
    "coherence": (
        "needs full coherence",
        [{"precoding": {"antenna_ports": 4, "tpmi": 16, "coherence": "partial"}}],
        [{"precoding": {"antenna_ports": 4, "tpmi": 11, "coherence": "partial"}}],
        {},
    ),
    "maximum rank": ("exceed", [on(0, 1, precoding={"max_rank": 1})], [on(0, precoding={"max_rank": 1})], {}),
    "TRPs in one group": (
        "one CDM group each",
        [on(0, 1, multi_trp="sdm")],
        [on(0, 2, multi_trp="sdm")],
        DOWN,
    ),
    "layers of a panel": (
        "at most two",
        [{"rank": 5, "multi_trp": "sdm"}],
        [{"rank": 4, "multi_trp": "sdm"}],
        E1,
    ),
    "FDM in two groups": (
        "in one CDM group",
        [on(0, 2, multi_trp="fdm-a")],
        [on(0, 1, multi_trp="fdm-a")],
        DOWN,
    ),
    "code blocks of FDM B": (
        "1 code blocks",
        [on(0, 1, multi_trp="fdm-b", mcs=28)],
        [on(0, multi_trp="fdm-b", mcs=28)],
        DOWN | {"carrier": {"prbs": 24}},
    ),
    "pair-across-groups": (
        "while group 1 is idle",
        [on(0), on(1)],
        [on(0), on(2)],
        rule("pair-across-groups"),
    ),
    "one group first": ("spread over more", [on(0, 2)], [on(0, 1)], rule("pair-across-groups")),
    "two-prb-grid": ("off the grid", [on(0), on(2, prbs=3)], [on(0), on(2, prbs=4)], rule("two-prb-grid")),
    "no-data-in-double-dmrs": (
        "has data in a double",
        [on(6, dmrs={"cdm_groups_without_data": 2})],
        [on(6)],
        rule("no-data-in-double-dmrs", **E2),
    ),
    "rank4-time-codes": ("only one time", [on(0, 1, 2, 3)], [{"rank": 4}], rule("rank4-time-codes")),
    "even-prbs": (
        "not whole pairs",
        [{"prbs": 3}],
        [{"prbs": 4}],
        rule("even-prbs", **DOWN, dmrs={"type": "etype1", "unrestricted_scheduling": True}),
    ),
    "antenna group in one": (
        "in several",
        [partial(0, 2, 1, 3)],
        [partial(0, 1, 2, 3)],
        rule("antenna-group-in-one-cdm-group"),
    ),
    "antenna group across": (
        "in one",
        [partial(0, 1, 2, 3)],
        [partial(0, 2, 1, 3)],
        rule("antenna-group-across-cdm-groups"),
    ),
}


@pytest.mark.parametrize(("words", "broken", "kept", "sections"), CASES.values(), ids=CASES)
def test_a_rule_refuses_with_its_clause_unless_waived(words, broken, kept, sections):
    sections = {"carrier": {"prbs": 8}} | sections
    with pytest.raises(InputError, match=words) as refusal:
        plan_of(*broken, **sections)
    first, remedy, *_ = str(refusal.value).splitlines()
    assert re.fullmatch(r"(ue\.\d|dmrs)\S*: .* \(.*(TS 38\.2\d\d|scheduling rule) .*\)\.", first)
    assert remedy[0].isupper()
    assert first in plan_of(*broken, **sections, strict=False).non_standard
    assert not [line for line in plan_of(*kept, **sections).non_standard if "port_tables" not in line]


@pytest.mark.parametrize(
    "ues",
    [
        [on(0, 2), on(1)],
        [on(0, **PTRS), on(4)],
        [on(0), on(8, **E1)],
        [on(0, 1, 2, 3, 8, **E1), on(9, prbs=5, **E1)],
    ],
)
def test_the_downlinks_rules_on_pairing_do_not_bind_the_uplink(ues):
    assert plan_of(*ues).non_standard == ()


def test_every_broken_rule_is_listed_at_once():
    with pytest.raises(InputError) as refusal:
        plan_of(on(0, 4, prbs=5, **PTRS), on(0), **DOWN, **E1)
    assert all(
        words in str(refusal.value) for words in ("time cover", "orphan", "same sequence", "strict = false")
    )


def test_the_experiments_of_other_implementations_are_standard():
    sources = sorted((Path(__file__).parents[1] / "vectors").glob("*.toml"))
    assert sources
    for source in sources:
        assert compile_plan(load_experiment(source)).non_standard == ()

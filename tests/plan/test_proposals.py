"""Departures from the standard's DMRS positions and PTRS densities."""

import numpy as np
import pytest

from ota.errors import InputError
from tests.support import literal
from tests.support.plans import plan_of
from tests.support.reception import receive, sent_through

HOPPING = {"prbs": 8, "frequency_hopping": "intra-slot"}


@pytest.mark.parametrize(
    ("positions", "ue", "symbols", "note"),
    [
        ("wide", {"mapping": "B"}, (0, 4, 7, 11), None),
        ("late-start", {"first_symbol": 2}, (2, 5, 8, 11), None),
        ("late-start", {"first_symbol": 1}, (1, 4, 7, 10), None),
        ("late-start", {}, (2, 5, 8, 11), "only with mapping A and a start after symbol 0"),
        ("proposed", {"first_symbol": 2}, (2, 6, 9, 13), "mixes two proposals"),
    ],
)
def test_each_proposal_has_its_own_positions(positions, ue, symbols, note):
    plan = plan_of(ue, dmrs={"positions": positions, "additional_position": 3})
    assert plan.slots[0][0].layout.dmrs_symbols == symbols
    assert [note in each for each in plan.notes] == [True] * bool(note)
    assert plan.non_standard


def test_only_late_start_lets_mapping_a_start_late():
    with pytest.raises(InputError, match="cannot start after symbol 0"):
        plan_of({"first_symbol": 1}, dmrs={"positions": "wide"})


@pytest.mark.parametrize(("mapping", "symbols"), [("A", (2, 3, 7, 8)), ("B", (0, 1, 7, 8))])
def test_a_double_symbol_dmrs_can_hop(mapping, symbols):
    ue = HOPPING | {"mapping": mapping, "ports": [0, 4]}
    with pytest.raises(InputError, match="needs single-symbol DMRS"):
        plan_of(ue)
    for plan in (plan_of(ue, strict=False), plan_of(ue, dmrs={"positions": "wide"})):
        assert plan.slots[0][0].layout.dmrs_symbols == symbols
        assert plan.non_standard
    assert [block.crc_ok for result in receive(plan, sent_through(plan, 3)) for block in result.blocks] == [
        True
    ] * 3


@pytest.mark.parametrize(("time", "frequency"), [(3, 1), (1, 3), (7, 8), (2, 100)])
def test_any_ptrs_density_when_not_strict(tabulated, time, frequency):
    ue = {"rnti": 1003, "ports": [1], "ptrs": {"time_density": time, "frequency_density": frequency}}
    with pytest.raises(InputError, match="strict = false"):
        plan_of(ue)
    plan = plan_of(ue, strict=False)
    subcarriers = literal.Standard(tabulated).ptrs_subcarriers(
        "uplink", "type1", 1, range(24), frequency, 0, 1003
    )
    expected = np.add.outer(288 * np.array(literal.ptrs_symbols(0, 14, (2, 11), time)), subcarriers)
    np.testing.assert_array_equal(plan.slots[0][0].layout.ptrs[0].elements, expected.ravel())
    assert plan.non_standard


@pytest.mark.parametrize("ptrs", [{"groups": 3}, {"groups": 8, "samples_per_group": 2}, {"time_density": 4}])
def test_any_ptrs_density_before_the_dft(ptrs):
    ue = {"transform_precoding": True, "ptrs": ptrs}
    with pytest.raises(InputError, match="strict = false"):
        plan_of(ue)
    plan = plan_of(ue, strict=False)
    symbols = literal.ptrs_symbols(0, 14, (2, 11), ptrs.get("time_density", 1))
    assert len(plan.slots[0][0].layout.ptrs[0].elements) == 2 * ptrs.get("groups", 2) * len(symbols)
    assert [block.crc_ok for result in receive(plan, sent_through(plan, 3)) for block in result.blocks] == [
        True
    ] * 3

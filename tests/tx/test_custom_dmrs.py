"""A user's own DMRS design, against a literal reading of its lists, and through the receiver."""

import cmath
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ota.errors import InputError
from ota.experiment.loader import dump_experiment, load_experiment
from tests.support import literal
from tests.support.plans import plan_of, transmitter_of
from tests.support.reception import receive, sent_through

TYPE2_COMBS = [[0, 1], [2, 3], [4, 5]]


def design(period, combs, length, time_codes=([1],)):
    """Return every comb under every DFT code of `length`, and each time code."""
    combs = [[k] for k in range(combs)] if isinstance(combs, int) else combs
    codes = [[cmath.exp(2j * math.pi * c * i / length) for i in range(length)] for c in range(length)]
    rows = [(comb, code, time) for time in time_codes for comb in combs for code in codes]
    return dict(
        zip(("offsets", "frequency_codes", "time_codes"), zip(*rows, strict=True), strict=True), period=period
    )


def literal_dmrs(custom, port, symbols, crbs, sequence):
    """Walk up from point A, and give the m-th subcarrier of the port r(m) w_f(m) w_t(l')."""
    elements, m = {}, 0
    w_f, w_t = custom["frequency_codes"][port], custom["time_codes"][port]
    for k in range(12 * max(crbs) + 12):
        if k % custom["period"] in custom["offsets"][port]:
            for index, symbol in enumerate(symbols) if k // 12 in crbs else ():
                elements[symbol, k] = (
                    sequence(symbol, m) * complex(w_f[m % len(w_f)]) * complex(w_t[index % 2])
                )
            m += 1
    return elements


@st.composite
def designs(draw):
    period, ports = draw(st.integers(1, 24)), draw(st.integers(1, 8))
    combs = draw(
        st.lists(st.lists(st.integers(0, period - 1), min_size=1, unique=True), min_size=1, max_size=5)
    )
    weights, length = st.sampled_from([1, -1, "1j", "-1j", "0.6+0.8j"]), draw(st.integers(1, 8))

    def rows(row):
        return draw(st.lists(row, min_size=ports, max_size=ports))

    return {
        "period": period,
        "offsets": rows(st.sampled_from(combs)),
        "frequency_codes": rows(st.lists(weights, min_size=length, max_size=length)),
        "time_codes": rows(st.lists(weights, min_size=2, max_size=2)),
    }


@settings(max_examples=25, deadline=None, derandomize=True)
@given(designs(), st.integers(0, 9), st.sampled_from(["uplink", "downlink"]))
def test_any_design_is_sent_as_its_lists_say(custom, first_crb, link):
    groups = list(dict.fromkeys(frozenset(row) for row in custom["offsets"]))
    ports, prbs = list(range(len(custom["offsets"]))), [1, 2, 3, 5, 6]
    transmitter = transmitter_of(
        {"ports": ports, "prb_set": prbs},
        link=link,
        carrier={"prbs": 7, "first_crb": first_crb, "scs_khz": 15},
        dmrs={"custom": custom, "length": 2, "scrambling_ids": [77]},
    )

    def gold(symbol, m):
        c = literal.gold((2**17 * (14 * 3 + symbol + 1) * 155 + 154) % 2**31, 400)
        return complex(1 - 2 * c[2 * m], 1 - 2 * c[2 * m + 1]) / math.sqrt(2)

    sent, crbs = transmitter.reference_signals(3)[0], [first_crb + prb for prb in prbs]
    for port in ports:
        expected = np.zeros((14, 84), complex)
        for (symbol, k), value in literal_dmrs(custom, port, (2, 3, 10, 11), crbs, gold).items():
            expected[symbol, k - 12 * first_crb] = value * math.sqrt(len(groups))
        np.testing.assert_allclose(sent[port], expected, atol=3e-3)
        assert transmitter.plan.layers[port].cdm_group == groups.index(frozenset(custom["offsets"][port]))
    # Data fills the subcarriers that no port has.
    k, has_data = np.arange(84), (transmitter.grid(3) - sent)[:, 2].any(axis=0)
    free = ~np.isin((k + 12 * first_crb) % custom["period"], np.concatenate(custom["offsets"]))
    np.testing.assert_array_equal(has_data, free & np.isin(k // 12, prbs))
    assert "replaces the standard's DMRS" in transmitter.plan.non_standard[0]


@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize(("name", "period", "comb"), [("etype1", 4, (0, 2)), ("etype2", 6, (0, 1))])
def test_a_standard_type_written_out_sends_the_same(tabulated, link, name, period, comb):
    rows = [literal.Standard(tabulated).port_row(link, name, port) for port in range(4 * period)]
    custom = {
        "period": period,
        "offsets": [[row["delta"] + k for k in comb] for row in rows],
        "frequency_codes": [[complex(*w) for w in row["w_f"]] for row in rows],
        "time_codes": [row["w_t"] for row in rows],
    }
    ues = (
        {"ports": [2 * period + 1, 1], "ptrs": {"re_offset": 2, "time_density": 1}},
        {"ports": [period + 2, 3]},
    )
    ours, theirs = (
        transmitter_of(*ues, link=link, dmrs=keys | {"low_papr_r16": True}).samples(7)
        for keys in ({"custom": custom}, {"type": name})
    )
    np.testing.assert_array_equal(ours, theirs)


def test_the_users_own_sequence_runs_along_each_port():
    values, custom = np.exp(1j * np.arange(7) ** 2), design(3, 3, 2, [[1, 1]])
    text = "family,sequence\ncomplex," + " ".join(f"{value:.6f}" for value in values)
    transmitter = transmitter_of(
        {"ports": [3], "first_prb": 1},
        carrier={"prbs": 3},
        dmrs={"custom": custom, "sequence": "own.csv", "power_db": 0},
        files={"own.csv": text},
    )
    sent = transmitter.reference_signals(4)[0][0]
    expected = literal_dmrs(custom, 3, (2, 11), [1, 2], lambda _, m: values[m % 7])
    assert np.count_nonzero(sent) == len(expected)
    np.testing.assert_allclose([sent[at] for at in expected], list(expected.values()), atol=1e-5)
    assert any("7 elements repeat along the 12 pilots" in note for note in transmitter.plan.notes)


def test_a_design_is_stored_and_a_ue_can_keep_a_standard_type():
    ues = [{"ports": [0], "dmrs": {"type": "type1"}}, {"ports": [2]}]
    plan = plan_of(*ues, dmrs={"custom": design(2, 2, 4)})
    assert ([ue.pattern.name for ue in plan.ues], plan.notes) == (["type1", "custom"], ())
    assert load_experiment(tomllib.loads(dump_experiment(plan.experiment))) == plan.experiment
    with pytest.raises(InputError, match="nothing tells them apart"):
        plan_of({"ports": [1], "dmrs": {"type": "type1"}}, {"ports": [2]}, dmrs={"custom": design(2, 2, 4)})


@pytest.mark.parametrize(
    ("custom", "ue", "note"),
    [
        (design(2, 2, 6), {"prbs": 5}, None),
        (design(2, 2, 4), {"prbs": 5}, "PRBs 0 to 4 leave orphan"),
        (design(2, 2, 4), {"first_prb": 1, "prbs": 4}, "PRBs 1 to 4 leave orphan"),
        (design(2, 2, 8), {}, "over 2083 ns apart"),
        (
            {"period": 2, "offsets": [[0], [0]], "frequency_codes": [[1, 1], [1, "1j"]]},
            {},
            "correlation 0.71",
        ),
        ({"period": 4, "offsets": [[0, 1], [1, 2]]}, {}, "share offset 1"),
    ],
)
def test_notes(custom, ue, note):
    notes = plan_of(ue, dmrs={"custom": custom}).notes
    assert [note in each for each in notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("keys", "ue", "message"),
    [
        ({"offsets": [[0], [4]]}, {}, "from 0 to 3"),
        ({"frequency_codes": [[1]]}, {}, "a row for every port"),
        ({"frequency_codes": [[1, 0], [1, 1]]}, {}, "size is not 1"),
        ({"time_codes": [[1], ["x"]]}, {}, "a weight is a number"),
        ({"offsets": [[0]] * 49}, {}, "48"),
        ({}, {"ports": [2]}, "has no port 2"),
        ({}, {"dci_value": 0}, "no antenna-port table"),
        ({}, {"transform_precoding": True}, "DFT-s-OFDM has type 1"),
        ({"period": 24}, {"first_prb": 1, "prbs": 1}, "hold no pilot"),
    ],
)
def test_refusals(keys, ue, message):
    with pytest.raises(InputError, match=message):
        plan_of(ue, dmrs={"custom": {"period": 4, "offsets": [[0], [1]]} | keys}, strict=False)


@pytest.mark.parametrize(
    ("custom", "ues", "sections"),
    [
        (design(24, 24, 1), [{"ports": [13, 23]}], {}),
        (design(2, 2, 8), [{"rank": 8}], {}),
        (design(5, 5, 3), [{"ports": [0, 1, 2, 9]}], {"carrier": {"prbs": 80}}),
        (
            design(6, 6, 2),
            [{"ports": [0, 1]}, {"ports": [10, 11]}],
            {"link": "downlink", "receiver": {"ue": 0}},
        ),
        (
            design(4, 4, 2),
            [{"ports": [0, 7], "ptrs": {"time_density": 3, "frequency_density": 1}}],
            {"strict": False},
        ),
        (design(6, TYPE2_COMBS, 8, [[1, 1], [1, -1]]), [{"rank": 8}] * 6, {"carrier": {"prbs": 12}}),
    ],
)
def test_the_receiver_locks_and_decodes(custom, ues, sections):
    channel = {"model": "TDLA30", "snr_db": 35, "cfo_hz": 41e3, "delay_ns": 41300}
    channel["rx_antennas"] = 64 if len(ues) == 6 else 12
    plan = plan_of(*ues, dmrs={"custom": custom}, channel=channel, **sections)
    results = receive(plan, sent_through(plan, 3))
    assert [result.slot for result in results] == [0, 1, 2]
    assert all(block.crc_ok for result in results for block in result.blocks)
    assert max(result.evm_percent for result in results) < 7

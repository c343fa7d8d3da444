"""The loopback's faults are named from the received signal, and nothing is claimed without evidence."""

import pytest

from ota.analysis.port_check import check_details
from ota.pipeline.link import Link
from ota.pipeline.source import LocalSource
from ota.radio.loopback import Loopback
from tests.support.plans import plan_of

AIR = {"model": "TDLA30"}
TWO, FOUR = {"rank": 2}, {"rank": 4}
EIGHT_TX = {"rank": 8, "precoding": {"codebook": "codebook2"}}
TWO_ON_FOUR = {"rank": 2, "precoding": {"antenna_ports": 4, "tpmi": 6}}
TWO_OF_FOUR = {"rank": 2, "precoding": {"antenna_ports": 4, "tpmi": 0}}
ONE_OF_TWO = {"rank": 1, "precoding": {"antenna_ports": 2, "tpmi": 0}}
MISSING = ("missing-port", ())


def plan(*ues, **sections):
    common = {"carrier": {"prbs": 8}, "dmrs": {"type": "etype1"}, "record": {"channel_every": 1}}
    return plan_of(*ues, **common | sections)


def check(expected, sent=None):
    """Receive as one plan what another sends."""
    sent = sent or expected
    details = [result.detail for result, _ in Link(expected, LocalSource(sent, Loopback(sent), 2), 2)]
    assert len(details) == 2
    return check_details(expected, details)


def faults(findings):
    return [(finding.fault, finding.antennas) for finding in findings if finding.kind == "error"]


def said(findings, kind):
    return " ".join(finding.text for finding in findings if finding.kind == kind)


@pytest.mark.parametrize(
    ("ue", "channel", "expected"),
    [
        (TWO, {"swap_tx": [0, 1]}, [("swapped", (0, 1))]),
        (FOUR, {"swap_rx": [1, 3]}, [("swapped", (1, 3))]),
        (FOUR, {"swap_tx": [0, 2], "rx_antennas": 6}, [("swapped", (0, 2))]),
        (EIGHT_TX, {"swap_tx": [1, 2], "snr_db": 15}, [("swapped", (1, 2))]),
        (EIGHT_TX, {"swap_tx": [0, 5], "rx_antennas": 12}, [("swapped", (0, 5))]),
        (TWO_ON_FOUR, {"swap_tx": [2, 3]}, [("swapped", (2, 3))]),
        (TWO_OF_FOUR, {"swap_tx": [1, 2]}, [("swapped", (2, 1))]),
        (
            FOUR,
            {"swap_tx": [0, 1], "swap_rx": [1, 2]},
            [("swapped", (0, 1)), ("swapped", (1, 2)), ("swapped", (2, 0))],
        ),
        (TWO, {"dead_tx": [1]}, [MISSING, ("dead-path", (1,))]),
        (EIGHT_TX, {"dead_rx": [6]}, [("dead-path", (6,))]),
        (TWO, {"dead_rx": [2], "rx_antennas": 3}, [("dead-rx", (2,))]),
        (FOUR, AIR | {"dead_tx": [2]}, [MISSING, ("dead-tx", (2,))]),
        (EIGHT_TX, AIR | {"dead_tx": [5]}, [("dead-tx", (5,))]),
        (FOUR, AIR | {"dead_rx": [3], "rx_antennas": 6}, [("dead-rx", (3,))]),
        (ONE_OF_TWO, AIR | {"dead_rx": [1], "rx_antennas": 4}, [("dead-rx", (1,))]),
    ],
)
def test_a_fault_is_named(ue, channel, expected):
    findings = check(plan(ue, channel=channel))
    assert faults(findings) == expected
    assert "Each cable" not in said(findings, "good")


@pytest.mark.parametrize("ue", [TWO, EIGHT_TX, TWO_ON_FOUR, TWO_OF_FOUR, ONE_OF_TWO])
@pytest.mark.parametrize("channel", [{}, {"rx_antennas": 9}, AIR | {"rx_antennas": 8}])
def test_a_sound_set_up_has_no_fault(ue, channel):
    findings = check(plan(ue, channel=channel))
    assert faults(findings) == []
    assert "found" in said(findings, "good")


@pytest.mark.parametrize(
    ("ue", "channel", "note"),
    [
        (FOUR, AIR | {"swap_tx": [0, 1]}, "order of the cables is not checked"),
        (FOUR, {"swap_tx": [0, 1], "rx_antennas": 2}, "order of the cables is not checked"),
        (TWO_ON_FOUR, {"swap_tx": [0, 2]}, "antennas 0,2 the same signal"),
        (TWO_ON_FOUR, AIR | {"dead_tx": [3]}, "hides the single transmit chains"),
    ],
)
def test_a_fault_that_cannot_be_seen_is_not_denied(ue, channel, note):
    findings = check(plan(ue, channel=channel))
    assert faults(findings) == []
    assert note in said(findings, "note")
    assert ("transmit chain" if "dead_tx" in channel else "cable") not in said(findings, "good")


@pytest.mark.parametrize("channel", [{"swap_tx": [0, 1]}, AIR | {"dead_rx": [0], "rx_antennas": 2}])
def test_one_layer_cannot_tell_a_swap_from_a_dead_chain(channel):
    assert faults(check(plan(ONE_OF_TWO, channel=channel))) == [("dead-rx", (0,))]


def test_layers_that_the_channel_does_not_part_are_not_called_crossed():
    findings = check(plan(EIGHT_TX, channel=AIR | {"correlation": "high"}))
    assert {fault for fault, _ in faults(findings)} <= {"missing-port"}


def test_straight_cables_are_confirmed():
    assert "its own number: antennas 0-7" in said(check(plan(EIGHT_TX)), "good")


def test_ports_under_the_noise_are_not_confirmed():
    findings = check(plan(FOUR, channel=AIR | {"snr_db": -2}, carrier={"prbs": 24}))
    assert "too strong to confirm" in said(findings, "note")
    assert "found" not in said(findings, "good")


def test_a_weak_ue_is_no_fault():
    weak = TWO | {"channel": {"power_db": -25}}
    findings = check(plan(TWO, weak, channel={"snr_db": 45}))
    assert faults(findings) == []
    assert "antennas 0-3" in said(findings, "good")


@pytest.mark.parametrize("prg_size", ["wideband", 2])
def test_a_silent_trp_is_named_though_the_other_sends_the_port(prg_size):
    ue = {"ports": [0], "multi_trp": "fdm-a", "precoding": {"prg_size": prg_size}}
    sections = {"link": "downlink", "dmrs": {}}
    assert faults(check(plan(ue, **sections))) == []
    findings = check(plan(ue, **sections, channel=AIR | {"dead_tx": [1], "rx_antennas": 2}))
    assert faults(findings) == [MISSING, ("dead-tx", (1,))]
    assert "of TRP 1 is missing" in said(findings, "error")


def test_ues_that_share_antennas_on_other_prbs_hide_the_chains():
    beams = {"precoding": {"antenna_ports": 2, "beams": "dft"}}
    ues = {"prbs": 4} | beams, {"first_prb": 4} | beams
    findings = check(plan(*ues, link="downlink", channel=AIR | {"dead_tx": [1]}))
    assert "transmit chain" not in said(findings, "good")


def test_a_port_that_is_sent_elsewhere_is_missing():
    findings = check(plan({"ports": [0, 1, 2]}, channel=AIR), sent=plan({"ports": [0, 1, 3]}, channel=AIR))
    assert MISSING in faults(findings)
    assert "DMRS port 2 (layer 2) is missing" in said(findings, "error")


@pytest.mark.parametrize(
    ("dmrs_type", "expected", "sent"),
    [("type1", [0, 2], [0, 3]), ("type2", [0, 2], [0, 3]), ("etype1", [0, 1], [0, 8])],
)
def test_a_port_sent_elsewhere_is_missing_even_where_noise_would_hide_isi(dmrs_type, expected, sent):
    dmrs = {"type": dmrs_type, "unrestricted_scheduling": True}
    sections = {"link": "downlink", "dmrs": dmrs, "channel": AIR | {"snr_db": 12}}
    assert MISSING in faults(check(plan({"ports": expected}, **sections), plan({"ports": sent}, **sections)))


def test_ports_in_another_order_are_named():
    findings = check(plan({"ports": [0, 1, 2]}, channel=AIR), sent=plan({"ports": [0, 2, 1]}, channel=AIR))
    assert faults(findings) == [("wrong-layer", ())] * 2
    assert "port 1 (layer 1) carries the data of DMRS port 2" in said(findings, "error")

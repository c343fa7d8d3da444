"""Ports from the transmitter through the loopback to the receiver, held against the true channel."""

import random
from dataclasses import replace

import numpy as np
import pytest

from ota.nr.port_tables import TABLE_SETS
from tests.support import port_rows
from tests.support.plans import plan_of
from tests.support.port_rows import errors_against_truth, receive, send_row, valid_rows

FADING = {"model": "TDLA30", "snr_db": 35, "doppler_hz": 5, "rx_antennas": 4}
TWO_TRPS = FADING | {"trp_power_db": [0, -4], "trp_delay_ns": [0, 600], "trp_cfo_hz": [0, 100]}


def run(*ues, slots=2, **sections):
    plan = plan_of(*ues, **{"carrier": {"prbs": 8}, "record": {"channel_every": 1}} | sections)
    results = receive(plan, slots)
    assert len(results) == slots
    return plan, results


def evm(results):
    return np.sqrt(np.mean([result.evm_percent**2 for result in results]))


def assert_each_port_is_its_own(plan, results, nmse_db=-30):
    errors = errors_against_truth(plan, results[-1])
    assert errors.argmin(axis=1).tolist() == list(range(len(plan.received_layers)))
    assert np.diag(errors).max() < nmse_db


def all_decoded(results):
    blocks = [block for result in results for block in result.blocks]
    return bool(blocks) and all(block.crc_ok and block.bit_errors == 0 for block in blocks)


def sample_of_rows():
    """A row of each kind of table in each set, and of each DMRS type in the standard."""
    chooser, kinds = random.Random(1), {}
    for name in TABLE_SETS:
        for seed, (_, table, row) in enumerate(valid_rows([name])):
            kind = (
                name,
                table.link,
                table.codewords,
                table.kind,
                table.dmrs_type if name == "standard" else "",
            )
            kinds.setdefault(kind, []).append((name, table, row, seed))
    return [chooser.choice(rows) for rows in kinds.values()]


@pytest.mark.parametrize(
    ("name", "table", "row", "seed"),
    [pytest.param(*case, id=f"{case[0]} {case[1].title} {case[2].value}") for case in sample_of_rows()],
)
def test_a_row_comes_back_on_the_right_layers(name, table, row, seed):
    assert send_row(name, table, row, seed)[0] == []


def test_the_check_of_a_row_notices_crossed_layers(monkeypatch):
    def crossed(plan, slots):
        (result,) = receive(plan, slots)
        detail = replace(result.detail, h=result.detail.h[:, ::-1], leakage=result.detail.leakage[::-1])
        return [replace(result, detail=detail)]

    monkeypatch.setattr(port_rows, "receive", crossed)
    problems, _, _ = send_row(*next(case for case in valid_rows() if len(case[2].ports) == 2))
    assert problems[:2] == ["a port has another's channel", "a layer has another's data"]


@pytest.mark.parametrize("rx_antennas", [2, 28])
def test_24_ports_are_sounded_at_once(rx_antennas):
    ues = [
        {"rank": 4, "channel": {"power_db": -n / 2, "delay_ns": 20 * n, "cfo_hz": 4 * n}} for n in range(6)
    ]
    plan, results = run(*ues, dmrs={"type": "etype2"}, channel=FADING | {"rx_antennas": rx_antennas})
    assert sorted(layer.port for layer in plan.layers) == list(range(24))
    assert_each_port_is_its_own(plan, results, nmse_db=-25)
    assert all_decoded(results) == (rx_antennas >= 24)


def test_legacy_and_enhanced_ues_share_a_slot():
    enhanced = {"dmrs": {"type": "etype1"}}
    far = {"channel": {"power_db": -6, "delay_ns": 200, "cfo_hz": 150, "model": "TDLB100"}}
    ues = {"ports": [0, 1]}, {"ports": [2, 10]} | enhanced | far, {"ports": [8]} | enhanced
    plan, results = run(*ues, channel=FADING | {"rx_antennas": 8})
    assert_each_port_is_its_own(plan, results, nmse_db=-20)
    assert all_decoded(results)


def test_two_ptrs_ports_beat_one_only_with_two_oscillators():
    def evm_with(ptrs_ports, shared_oscillator):
        ue = {"rank": 8, "ptrs": {"max_ports": ptrs_ports}, "precoding": {"codebook": "codebook2"}}
        channel = {"snr_db": 40, "phase_noise_hz": 30, "shared_oscillator": shared_oscillator}
        sections = {"dmrs": {"type": "etype1"}, "carrier": {"prbs": 24}, "receiver": {"decode": False}}
        return evm(run(ue, slots=6, channel=channel, **sections)[1])

    assert evm_with(2, False) < evm_with(1, False) / 2
    assert evm_with(2, True) == pytest.approx(evm_with(1, True), rel=0.15)


@pytest.mark.parametrize(
    ("partner", "dmrs", "mode"),
    [
        ([2, 3], {}, "detect"),
        ([1], {}, "detect"),
        ([8, 11], {"type": "etype1"}, "detect"),
        ([2, 3], {"port_tables": "mu-flags"}, "flags"),
    ],
)
def test_a_ue_finds_and_suppresses_its_partner(partner, dmrs, mode):
    def as_first_ue(co_scheduled):
        receiver = {"ue": 0, "co_scheduled": co_scheduled}
        ues = {"ports": [0]}, {"ports": partner}
        return run(*ues, link="downlink", dmrs=dmrs, receiver=receiver, channel=FADING)[1]

    results = as_first_ue(mode)
    assert {result.detail.co_scheduled_ports for result in results} == {tuple(partner)}
    assert all_decoded(results)
    assert evm(results) < evm(as_first_ue("ignore")) / 10


def test_a_ue_that_is_alone_finds_no_partner():
    _, results = run({"ports": [0]}, link="downlink", receiver={"ue": 0}, channel=FADING)
    assert {result.detail.co_scheduled_ports for result in results} == {()}


@pytest.mark.parametrize("partner", [{"ports": [10], "dmrs": {"type": "etype1"}}, {"dmrs": {"n_scid": 1}}])
def test_a_partner_that_a_ue_cannot_know_gets_a_note(partner):
    def notes(other):
        return " ".join(plan_of({"ports": [0]}, other, link="downlink", receiver={"ue": 0}).notes)

    assert "ue.0 cannot detect port" in notes(partner)
    assert "cannot detect" not in notes({"ports": [2], "dmrs": {"type": "etype1"}})


@pytest.mark.parametrize("prg_size", [2, 4])
def test_a_precoder_that_changes_with_each_group_is_followed(prg_size):
    beams = {"precoding": {"antenna_ports": 4, "beams": "cycling", "prg_size": prg_size}}
    ues = {"ports": [0, 1]} | beams, {"ports": [2]} | beams
    plan, results = run(*ues, link="downlink", receiver={"ue": 0}, channel=FADING)
    assert_each_port_is_its_own(plan, results)
    assert all_decoded(results)


@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_two_trps_or_panels_send_one_and_two_layers(link):
    ue = {"ports": [0, 2, 3], "multi_trp": "sdm", "ptrs": {"max_ports": 2}}
    plan, results = run(ue, link=link, channel=TWO_TRPS | {"trp_power_db": [0, -15], "snr_db": 45})
    assert [layer.ptrs_port for layer in plan.layers] == [0, 1, 1]
    assert (results[0].port_power_db[0] > results[0].port_power_db[1:] + 6).all()
    assert_each_port_is_its_own(plan, results)
    assert all_decoded(results)


@pytest.mark.parametrize("scheme", ["fdm-a", "fdm-b"])
@pytest.mark.parametrize("prg_size", ["wideband", 2])
def test_estimation_stays_inside_each_trps_part(scheme, prg_size):
    """The two channels are unrelated, so smoothing across an edge would spoil the NMSE."""
    ue = {"ports": [0, 1], "mcs": 4, "multi_trp": scheme, "precoding": {"prg_size": prg_size}}
    plan, results = run(ue, link="downlink", channel=TWO_TRPS)
    assert_each_port_is_its_own(plan, results)
    assert all_decoded(results)


def test_scheme_b_survives_a_blocked_trp_where_scheme_a_does_not():
    def decoded(scheme):
        ue = {"ports": [0], "mcs": 16, "multi_trp": scheme}
        return all_decoded(run(ue, link="downlink", channel=FADING | {"trp_power_db": [0, -100]})[1])

    assert (decoded("fdm-a"), decoded("fdm-b")) == (False, True)

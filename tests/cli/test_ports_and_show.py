"""`ota ports` and `ota show`, as a user types them."""

import json
from pathlib import Path

import pytest

from ota.analysis.mapping import weight_text
from ota.experiment.loader import presets

QUICK = ("--slots", 2, "--one-process", "--set", "carrier.prbs=4", "--set", "record.channel_every=1")


def test_ports_prints_every_row_of_the_standard(cli, tabulated):
    tables = json.loads((tabulated / "standard" / "antenna_ports.json").read_text())
    keys = ("value", "cdm_groups_without_data", "ports", "front_load_symbols")
    assert cli("ports", "--json").json == [
        {"table": table["table"], "codewords": table["codewords"]} | {key: row[key] for key in keys}
        for table in tables
        for row in table["rows"]
    ]
    assert "1,569 rows" in cli("ports").out


def test_ports_finds_the_value_for_a_set_of_ports(cli):
    filters = "--link", "uplink", "--type", "eType1", "--max-length", 1, "--ports", "1008-1011,0-3"
    assert [(row["table"], row["value"]) for row in cli("ports", *filters, "--json").json] == [
        ("7.3.1.1.2-45", 0)
    ]
    assert "0-3,8-11" in cli("ports", *filters).out
    assert "No row matches" in cli("ports", "--ports", "0,23").out


def test_ports_compares_two_sets_as_their_publication_does(cli):
    counts = cli("ports", "--tables", "mirrored", "--diff", "standard", "--json").json["counts"]
    assert (counts["same"], counts["moved"], counts["added"]) == (319, 245, 68)
    assert "reordered" in cli("ports", "--diff", "codeword-aligned").out


@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("standard", "Invalid rows: 0. Duplicates: 0."),
        ("mirrored", "Invalid rows: 4. Duplicates: 0."),
        ("mu-flags", "Invalid rows: 0. Duplicates: 1."),
    ],
)
def test_ports_checks_a_set(cli, name, verdict):
    assert verdict in cli("ports", "--tables", name, "--check").out


def test_ports_checks_a_users_table(cli):
    Path("mine.csv").write_text(
        "link,dmrs_type,value,cdm_groups_without_data,ports\ndl,1,0,1,0\ndl,1,1,1,2\n"
    )
    defects = cli("ports", "--tables", "mine.csv", "--check", "--json").json
    assert {(row["value"], row["reason"]) for row in defects} == {
        (1, "port 2 lies in CDM group 1, which carries data")
    }


@pytest.mark.parametrize(("order", "second"), [("across-groups", [2]), ("within-group", [1])])
def test_ports_assigns_ports_to_ues(cli, order, second):
    assigned = cli("ports", "--assign", "1,1", "--order", order, "--json").json
    assert [ue["ports"] for ue in assigned] == [[0], second]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("ports --rank 9", "--rank: 9 is not from 1 to 8"),
        ("ports --type 3", "is not one of type1"),
        ("ports --ports 0,x", "not a list of whole numbers"),
        ("ports --table 99", "has no table"),
        ("ports --tables mirored", "Did you mean mirrored"),
        ("ports --tables absent.csv", "absent.csv"),
        ("ports --check --diff mirrored", "Give one of"),
        ("ports --assign 8,8,8,8 --type etype2", "no ports of etype2 suit 32 layers"),
        ("ports --assign 5,1 --type etype1 --link downlink", "two codewords is not paired"),
        ("show --out picture.gif", "ends in .png"),
        ("show --set ue.0.precoding.tpmi=4", "Use 0-3"),
        ("show --set dmrs.length=2 --set ue.0.ports=0-7", "time cover code"),
    ],
)
def test_bad_input_names_its_cause(cli, arguments, words):
    outcome = cli(*arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err


def test_the_demo_is_a_partially_coherent_ue_with_two_ptrs_ports(cli):
    mapping = cli("show", "--json").json
    assert [(p["codeword"], p["port"], p["cdm_group"], p["ptrs_port"]) for p in mapping["ports"]] == [
        (layer // 4, port, port // 2 % 2, layer // 4) for layer, port in enumerate((0, 1, 2, 3, 8, 9, 10, 11))
    ]
    assert {tuple(port["antennas"]) for port in mapping["ports"]} == {(0, 1, 4, 5), (2, 3, 6, 7)}
    assert [antenna["pusch_port"] for antenna in mapping["antennas"]] == list(range(1000, 1008))
    (ue,) = mapping["ues"]
    # TS 38.212 Tables 7.3.1.1.2-45, -5I and -26A.
    assert [(field["value"], field["bits"]) for field in ue["dci"][:3]] == [(0, 4), (692, 10), (0, 4)]
    assert (ue["overhead"]["dmrs"], ue["overhead"]["ptrs"]) == (2 * 24 * 12, 2 * 12 * 12)


@pytest.mark.parametrize(
    ("weight", "text"), [(-1, "-1"), (1j, "+j"), (-(0.5**0.5) * 1j, "-0.71j"), (0.3 + 0.4j, "0.5\N{ANGLE}53")]
)
def test_a_weight_is_written_as_the_tables_write_it(weight, text):
    assert weight_text(weight) == text


def test_show_names_a_radios_channels(cli):
    mapping = cli("show", "ul-2layer", "--radio", "b210", "--set", "radio.tx_channels=[1,0]", "--json").json
    assert [antenna["radio_channel"] for antenna in mapping["antennas"]] == [1, 0]


@pytest.mark.parametrize("name", presets())
def test_show_explains_every_preset(cli, name):
    outcome = cli("show", name)
    assert outcome.status == 0
    assert all(words in outcome.out for words in ("Codeword 0", "Overhead", "antenna_ports", "Radio channel"))


@pytest.mark.parametrize(("name", "start"), [("map.png", b"\x89PNG"), ("map.svg", b"<?xml")])
def test_show_draws_the_picture(cli, name, start):
    assert cli("show", "two-trps", "--out", name).status == 0
    assert Path(name).read_bytes().startswith(start)


def test_a_run_names_swapped_cables_and_ranks_the_tpmis(cli):
    faults = "--set", "channel.model=AWGN", "--set", "channel.swap_tx=[0,1]", "--set", "channel.rx_antennas=3"
    ran = cli("run", "ul-2layer", *QUICK, *faults, "--out", "run")
    report, shown = Path("run/report.html").read_text("utf-8"), cli("show", "run").out
    assert all("Cables 0 and 1 are swapped" in text for text in (ran.out + ran.err, report, shown))
    assert "Best rank and TPMI" in report
    measured = cli("show", "run", "--json").json
    assert [finding["antennas"] for finding in measured["port_check"] if finding["fault"]] == [[0, 1]]
    assert {ranking["best"]["rank"] for ranking in measured["sounding"]} == {2}

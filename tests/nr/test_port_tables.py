import csv
import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError
from ota.experiment.quantities import parse_integers
from ota.nr.dmrs import standard_pattern
from ota.nr.port_differences import differences
from ota.nr.port_tables import find_defects, format_ports, table_set
from ota.plan.resolve.port_csv import parse_tables

KINDS = {"pi2bpsk_dmrs": "pi2bpsk", "multipanel_sdm": "two-panels", "mtrp_two_tci": "two-trps"}
FILES = {"mirrored": "mirrored-ports.csv", "mu-flags": "mu-flags.csv", "su-mu-epre": "su-mu-epre.csv"}


def numbers(cell):
    return tuple(map(int, cell.split()))


def published(tabulated, name):
    return list(csv.DictReader((tabulated / "proposals" / FILES[name]).read_text().splitlines()))


def test_every_row_of_every_table_equals_the_standard(tabulated):
    expected = json.loads((tabulated / "standard" / "antenna_ports.json").read_text())
    tables = table_set("standard")
    assert (len(tables), sum(len(table.rows) for table in tables)) == (len(expected), 1569)
    assert len({table.name for table in tables}) == 86
    for table, entry in zip(tables, expected, strict=True):
        assert (table.name, table.bits) == (entry["table"], entry["field_bits"])
        assert table.use == (
            {"PUSCH": "uplink", "PDSCH": "downlink"}[entry["link"]],
            f"{'e' * entry['enhanced']}type{entry['dmrs_type']}",
            entry["max_length"],
            entry["rank"],
            entry["codewords"],
            KINDS.get(entry["variant"], "dft-s" if entry["transform_precoding"] else "plain"),
        )
        for row, printed in zip(table.rows, entry["rows"], strict=True):
            own = vars(row) | {"ports": list(row.ports)}
            assert {key: own[key] for key in printed} == printed
            assert row.n_scid == printed.get("n_scid")
            if row.value not in entry.get("no_mu_values", ()):
                assert row.open_groups is None
            elif entry["no_mu_scope"] == "all_ports":
                assert row.open_groups == ()
            else:
                others = set(range(row.cdm_groups_without_data)) - table.pattern.groups_of(row.ports)
                assert set(row.open_groups) == others


def test_mirrored_equals_its_publication(tabulated):
    assert Counter(
        (
            t.link,
            t.dmrs_type[-1],
            t.max_length,
            r.value,
            r.cdm_groups_without_data,
            r.ports,
            r.front_load_symbols,
        )
        for t in table_set("mirrored")
        for r in t.rows
    ) == Counter(
        (
            *(line["link"], line["dmrs_type"], int(line["max_length"]), int(line["value"])),
            *(int(line["cdm_groups_without_data"]), numbers(line["ports"]), int(line["front_load_symbols"])),
        )
        for line in published(tabulated, "mirrored")
    )


def test_mu_flags_equals_its_publication(tabulated):
    rows = {
        (t.dmrs_type[-1], t.max_length, t.codewords, r.value): r
        for t in table_set("mu-flags")
        for r in t.rows
    }
    lines = published(tabulated, "mu-flags")
    assert len(rows) == len(lines) == 147
    for line in lines:
        row = rows[line["dmrs_type"], int(line["max_length"]), int(line["codewords"]), int(line["value"])]
        flagged = {group for group, flag in enumerate(numbers(line["co_scheduled_per_cdm_group"])) if flag}
        assert (row.ports, set(row.open_groups)) == (numbers(line["ports"]), flagged)
        assert set(range(row.cdm_groups_without_data)) == flagged | standard_pattern(
            "downlink", "type" + line["dmrs_type"]
        ).groups_of(row.ports)


def test_su_mu_epre_equals_its_publication(tabulated):
    tables = table_set("su-mu-epre")
    rows = {(t.dmrs_type[-1], r.value): r for t in tables if t.max_length == 2 for r in t.rows}
    assert len(rows) == 90
    for line in published(tabulated, "su-mu-epre"):
        row = rows[line["dmrs_type"], int(line["index"])]
        assert row.ports == numbers(line["ports"])
        assert tuple(range(row.cdm_groups_without_data)) == numbers(line["cdm_groups_without_data"])
        assert (row.open_groups == ()) == (line["assumption"] == "SU")
    short = {t.dmrs_type: [row.value for row in t.rows] for t in tables if t.max_length == 1}
    assert short == {"type1": list(range(1, 14)), "type2": list(range(1, 17))}


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_codeword_aligned_has_the_published_orders(link):
    changed = {
        (d.table.dmrs_type, " ".join(map(str, d.first.ports)))
        for d in differences(table_set("codeword-aligned"), table_set("standard"))
        if d.change != "same" and d.table.link == link
    }
    assert changed == {
        *(("type1", ports) for ports in ("2 3 0 1 4", "2 3 6 0 1 4", "2 3 6 0 1 4 5", "2 3 6 7 0 1 4 5")),
        *(("type2", ports) for ports in ("2 3 0 1 6", "2 3 8 0 1 6", "2 3 8 0 1 6 7", "2 3 8 9 0 1 6 7")),
    }


def test_the_checker_finds_the_published_errors_and_no_others():
    found = [
        (d.kind, d.table.dmrs_type, d.table.max_length, d.row.ports)
        for d in find_defects(table_set("mirrored"))
    ]
    assert found == [("invalid", "etype2", 1, ports) for ports in [(4, 5, 16), (4, 5, 16, 17)] * 2]
    (twin,) = find_defects(table_set("mu-flags"))
    assert (twin.kind, twin.table.dmrs_type, twin.row.value, twin.reason) == (
        "duplicate",
        "type2",
        3,
        "it repeats value 2",
    )
    for name in ("standard", "su-mu-epre", "codeword-aligned"):
        assert not list(find_defects(table_set(name)))


@pytest.mark.parametrize("name", FILES)
def test_a_published_csv_loads_as_a_users_table(tabulated, name):
    loaded = parse_tables((tabulated / "proposals" / FILES[name]).read_text(), name)
    assert set(loaded) == set(table_set(name))


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ("0 0,2,1", "listed twice"),
        ("4,2,1", "has no port 4"),
        ("30,2,1", "has no port 30"),
        ("2,1,1", "carries data"),
        ("0,3,1", "cannot have 3"),
        ("0,2,2", "do not fit maxLength 1"),
    ],
)
def test_a_users_rows_are_checked(cells, reason):
    header = "link,dmrs_type,max_length,value,ports,cdm_groups_without_data,front_load_symbols"
    (defect,) = find_defects(parse_tables(f"{header}\nDL,type1,1,0,0,1,1\nDL,type1,1,1,{cells}", "own.csv"))
    assert (defect.row.value, defect.kind) == (1, "invalid")
    assert reason in defect.reason


def test_all_unreadable_lines_are_named():
    text = "dmrs_type,value,ports,cdm_groups_without_data\n3,0,0,1\n1,x,0,1\n1,2,a b,1\n1,3,0,\n1,4,0,1\n"
    with pytest.raises(InputError) as error:
        parse_tables(text, "own.csv")
    assert [line.split(": ")[1:3] for line in str(error.value).splitlines()] == [
        ["line 2", "dmrs_type"],
        ["line 3", "value"],
        ["line 4", "ports"],
        ["line 5", "cdm_groups_without_data"],
    ]


@given(st.lists(st.text("0123456789 -.enaif", max_size=6), min_size=5, max_size=5))
def test_any_cells_give_tables_or_an_input_error(cells):
    text = "dmrs_type,value,ports,cdm_groups_without_data,rank,data_to_dmrs_epre_db\n1," + ",".join(cells)
    try:
        tables = parse_tables(text, "own.csv")
    except InputError as error:
        assert str(error).startswith("own.csv: line 2: ")
    else:
        assert all(len(table.rows) == 1 for table in tables)


@given(st.lists(st.integers(0, 23), min_size=1, max_size=8, unique=True))
def test_a_printed_list_of_ports_reads_back_in_order(ports):
    assert parse_integers(format_ports(ports)) == ports

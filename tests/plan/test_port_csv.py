import pytest

from ota.errors import InputError
from ota.plan.resolve.port_csv import column_notes, parse_tables

TABLE = "dmrs_type,value,ports,cdm_groups_without_data,{}\n1,0,0 1,1,{}\n"


@pytest.mark.parametrize("column", ["Remarks", "Notes", "Source"])
def test_a_foreign_column_is_passed_over_with_a_note(column):
    text = TABLE.format(column, "agreed")
    plain = parse_tables(TABLE.format("", ""), "t.csv")
    assert [table.rows for table in parse_tables(text, "t.csv")] == [table.rows for table in plain]
    (note,) = column_notes(text, "t.csv")
    assert column.lower() in note


def test_a_misspelt_column_is_still_refused():
    with pytest.raises(InputError, match="Did you mean front_load_symbols"):
        parse_tables(TABLE.format("front_load_symbol", 2), "t.csv")


def test_the_note_reaches_the_user(cli, tmp_path):
    (tmp_path / "t.csv").write_text(TABLE.format("Remarks", "agreed"))
    for arguments in ("ports", "--tables", "t.csv"), ("show", "ul-2layer", "--set", "dmrs.port_tables=t.csv"):
        done = cli(*arguments)
        assert done.status == 0 and "remarks" in done.out + done.err

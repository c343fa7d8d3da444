import pytest

from ota.errors import InputError
from ota.experiment.text import parse_csv


def cells(text, optional=None):
    return [row.cells for row in parse_csv(text, "t.csv", ["value", "dmrs_ports"], optional)]


@pytest.mark.parametrize(
    "text",
    [
        'value,dmrs_ports\n0,"0,1"\n1,2\n',
        "Value;DMRS Ports\n0;0,1\n1;2",
        "sep=;\nvalue;dmrs_ports;;\n0;0,1;;\n;;;\n1;2;;\n",
        "value\tdmrs-ports\n0\t0,1\n\n1\t2\n",
        'Table 1: ports, by value\n\n value , dmrs_ports\n# note\n 0 , "0,1"\nvalue,dmrs_ports\n1,2\n',
        '```csv\nvalue,dmrs_ports\n0.0,"0,1"\n\uff11,2.0\n```\n',
        ',dmrs_ports,value\n,"0,1",0\n,2,1\n',
    ],
)
def test_spreadsheet_forms_give_the_same_rows(text):
    assert cells(text) == [{"value": "0", "dmrs_ports": "0,1"}, {"value": "1", "dmrs_ports": "2"}]


def test_rows_know_their_lines():
    assert [row.line for row in parse_csv("Title\n\na,b\n1,2\n\n3,4\n", "t.csv", ["a", "b"])] == [4, 6]


def test_a_spreadsheets_error_is_not_skipped_as_a_comment():
    assert [row["value"] for row in cells("value,dmrs_ports\n#REF!,1\n#N/A,2\n#3,3\n")] == ["#REF!", "#N/A"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" \n", ["is empty"]),
        ("value,dmrs_ports\n", ["no rows"]),
        ("value,dmrs_prots,nots\n0,1,x\n", ["'dmrs_prots' meant for it", "Did you mean notes?"]),
        ("value,value,dmrs_ports\n0,1,2\n", ["appears twice"]),
        ("value,dmrs_ports\n0,0,1\n1,2\n2,2,3\n", ["line 2", "line 4", "quotes"]),
        ("value,dmrs_ports,\n0,0,1\n", ["line 2", "quotes"]),
        ('value,dmrs_ports\n0,"0,1\n1,2\n', ["quote"]),
        ("value,dmrs_ports\n" + "0,1\n" * 100_001, ["over the limit"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faults_are_named(text, expected):
    with pytest.raises(InputError) as caught:
        cells(text, optional=["notes"])
    assert all(part in str(caught.value) for part in ["t.csv: ", *expected])

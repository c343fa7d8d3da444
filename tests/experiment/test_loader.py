import tomllib

import numpy as np
import pytest

from ota.errors import InputError
from ota.experiment.document import load_sections
from ota.experiment.loader import dump_experiment, load_experiment, presets
from ota.experiment.schema import Experiment
from ota.plan.compile import compile_plan
from ota.radio.profile import load_profile

CLEAN = """\
description = "Café, 5 µs"
link = "uplink"

[carrier]
scs_khz = 30
sample_rate_hz = 15.36e6
phase_compensation = false

[dmrs]
type = "etype1"
additional_position = 1

[[ue]]
rnti = 17921
ports = [0, 1, 2, 3, 8, 9, 10, 11]
mcs = [16, 20]
mcs_table = "qam256"

[ue.ptrs]
re_offset = 2

[channel]
model = "TDL-A"
snr_db = -2.5
delay_ns = 1500
"""


@pytest.fixture
def load(tmp_path):
    def load(content, overrides=()):
        path = tmp_path / "mine.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_experiment(path, overrides)

    return load


def refusal(load, *arguments):
    with pytest.raises(InputError) as caught:
        load(*arguments)
    return str(caught.value)


def test_a_clean_file_means_what_it_says(load):
    experiment = load(CLEAN)
    assert (experiment.name, experiment.description) == ("mine", "Café, 5 µs")
    assert experiment.carrier.sample_rate_hz == 15_360_000
    assert experiment.ue[0].ports == (0, 1, 2, 3, 8, 9, 10, 11)
    assert (experiment.ue[0].ptrs.re_offset, experiment.channel.snr_db) == (2, -2.5)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(load, encoding, line_end):
    assert load(CLEAN.replace("\n", line_end).encode(encoding)) == load(CLEAN)


def test_a_code_page_in_which_half_a_letter_is_a_backslash(load):
    assert load('description = "\u8868\u30bd"'.encode("cp932")).description == "\u8868\u30bd"


@pytest.mark.parametrize(
    ("clean", "messy"),
    [
        ('"uplink"', '"UL"'),
        ('"uplink"', '" PUSCH "'),
        ('"uplink"', "Uplink  # no quotes"),
        ('"uplink"', "\u201cuplink\u201d"),
        ("[carrier]", "[CARRIER]"),
        ("scs_khz = 30", 'SCS_kHz = "30 kHz"'),
        ("scs_khz = 30", 'scs-khz = "30000 Hz"'),
        ("scs_khz = 30", "scs_khz\u00a0= 30.0"),
        ("15.36e6", '"15.36 MHz"'),
        ("15.36e6", '"15,36 MS/s"'),
        ("15.36e6", "15.36 Msps"),
        ("= false", "= FALSE"),
        ("= false", '= "off"'),
        ('"etype1"', '"eType 1"'),
        ("position = 1", 'position = "pos1"'),
        ("[[ue]]", "[ue]"),
        ("[ue.ptrs]", "[ue.PTRS]"),
        ("[ue.ptrs]", "[UE.ptrs]"),
        ("17921", '"0x4601"'),
        ("[0, 1, 2, 3, 8, 9, 10, 11]", '"0-3,8-11"'),
        ("[0, 1, 2, 3, 8, 9, 10, 11]", '"0 \u2013 3; 8..11"'),
        ("[0, 1, 2, 3, 8, 9, 10, 11]", '["0-3", 8, 9, "10-11"]'),
        ("[16, 20]", '"16,20"'),
        ('"qam256"', '"256QAM"'),
        ("re_offset = 2", 're_offset = "offset10"'),
        ('"TDL-A"', '"tdl_a"'),
        ("-2.5", '"\u22122.5 dB"'),
        ("1500", '"1.5 µs"'),
        ("link =", "format_version = 1\nlink ="),
    ],
)
def test_other_spellings_give_the_same_experiment(load, clean, messy):
    assert clean in CLEAN
    assert load(CLEAN.replace(clean, messy)) == load(CLEAN)


def test_ports_from_1000_are_the_same_ports(load):
    plan = compile_plan(load(CLEAN, ["ue.0.ports=1000-1003, 1008-1011"]))
    assert [layer.port for layer in plan.layers] == [0, 1, 2, 3, 8, 9, 10, 11]


def test_tables_in_different_case_keep_their_order(load):
    experiment = load("[[ue]]\nmcs = 1\n[[UE]]\nmcs = 2\n[Ue.ptrs]\n[[ue]]\nmcs = 3\n")
    assert [(ue.mcs, ue.ptrs is not None) for ue in experiment.ue] == [(1, False), (2, True), (3, False)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[carrier]\nprb = 24", "carrier.prb: unknown key. Did you mean prbs?"),
        ("[carrier]\nscs = 30", "Did you mean scs_khz?"),
        ("snr_db = 3", "Did you mean channel.snr_db?"),
        ("[carier]\nprbs = 24", "Did you mean carrier?"),
        ('link = "uplnik"', "Did you mean uplink?"),
        ("[carrier]\nprbs = true", "carrier.prbs: cannot be true"),
        ("[carrier]\nprbs = 2.5", "whole number"),
        ("[carrier]\nprbs = 24\nPRBs = 25", "given twice"),
        ("[carrier]\nprbs = 24\nprbs = 25", "line 3"),
        ('[carrier]\nscs_khz = "30 dB"', "Give a number in kHz"),
        ('[carrier]\nsample_rate_hz = "15,360 kHz"', "decimals or thousands"),
        ("[channel]\nsnr_db = nan", "channel.snr_db"),
        ('[[ue]]\nports = "3-0"', "runs backwards"),
        ('[[ue]]\nports = "0-999999999"', "over the limit"),
        ("[[ue]]\nmcs = [4, 40]", "ue.0.mcs.1: cannot be 40. It must be at most 31."),
        ("carrier = 3", "carrier: is a section"),
        ("format_version = 2\nfuture = 1", "Upgrade ota"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested deeper"),
        ("a" + ".a" * 100_000 + " = 1", "nested deeper"),
        ("seed = " + "9" * 5000, "seed: "),
        ("#" * 5_000_000, "over the limit of 4 MB"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_each_fault_is_named_with_its_file(load, text, expected):
    message = refusal(load, text)
    assert expected in message
    assert "mine.toml: " in message.splitlines()[0]


def test_all_errors_come_at_once(load):
    text = 'lnik = "UL"\n[carrier]\nprbs = 999\nscs_khz = 31\n[[ue]]\nmcs = "many"\n[[ue]]\nrv = 9\n'
    keys = [line.split(": ")[1] for line in refusal(load, text).splitlines()]
    assert sorted(keys) == ["carrier.prbs", "carrier.scs_khz", "lnik", "ue.0.mcs", "ue.1.rv"]


def test_lines_that_are_not_toml_are_listed_with_the_other_errors(load):
    message = refusal(load, 'seed 3\nname = "x\n[carrier]\nprbs = 999\n[dmrs\ntype = "type1"\n')
    assert [line.split(": ")[1] for line in message.splitlines()] == [
        "line 1",
        "line 2",
        "line 5",
        "carrier.prbs",
    ]


def test_overrides(load):
    experiment = load(
        CLEAN,
        [
            "UE.0.MCS=20",
            "ue.1.ports=4-5",
            "ue.rv=2",
            "carrier.frequency_hz=3.5 GHz",
            "name=007",
            "ue[0].ptrs=none",
        ],
    )
    assert [(ue.mcs, ue.rv, ue.ptrs) for ue in experiment.ue] == [(20, 2, None), (10, 2, None)]
    assert (experiment.ue[1].ports, experiment.carrier.frequency_hz, experiment.name) == (
        (4, 5),
        3.5e9,
        "007",
    )
    assert load("", ["ue.0.mcs=[1, 2]"]) == load("", {"ue.0.mcs": np.array([1, 2])})


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("mcs", "section.key=value"),
        ("ue.3.mcs=1", "no entry 3"),
        ("link.x=1", "is a value"),
        ("mcs=3", "ue.mcs"),
    ],
)
def test_bad_overrides(load, override, expected):
    assert expected in refusal(load, CLEAN, [override])


def test_an_override_over_a_limit_is_named_by_its_key(load):
    assert "mine.toml: slots: has a whole number over" in refusal(load, CLEAN, {"slots": 10**23})


def test_an_override_leaves_its_source_alone():
    source = {"carrier": {"prbs": 6}}
    changed = load_experiment(load_experiment(source, ["carrier.cell_id=9"]), {"seed": 5})
    assert (changed.carrier.prbs, changed.carrier.cell_id, changed.seed) == (6, 9, 5)
    assert source == {"carrier": {"prbs": 6}}


@pytest.mark.parametrize("name", presets())
def test_a_dump_has_a_version_and_loads_to_the_same(name):
    experiment = load_experiment(name)
    document = tomllib.loads(dump_experiment(experiment))
    assert document["format_version"] == 1
    assert load_experiment(document) == experiment


def test_a_missing_file_gets_the_nearest_preset():
    assert "Did you mean two-trps?" in refusal(load_experiment, "two_trp")


def test_a_named_table_travels_with_the_experiment(load, tmp_path):
    (tmp_path / "mine.csv").write_text("a;b\r\n1;2\r\n", encoding="utf-16")
    stored = tomllib.loads(dump_experiment(load('[dmrs]\nsequence = "mine.csv"')))
    assert load_sections(Experiment, stored, folder=None).files == {"mine.csv": "a;b\n1;2\n"}


def test_a_stored_experiment_reads_no_outside_file(tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n")
    with pytest.raises(InputError, match="no outside file is read"):
        load_sections(Experiment, {"dmrs": {"sequence": str(tmp_path / "other.csv")}}, folder=None)


def test_profiles_are_as_tolerant(tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text('Driver = "Pluto"\r\nRX_gain_dB = "20 dB"\r\nrx_channels = "0-1"\r\n', encoding="utf-16")
    profile = load_profile(path)
    assert (profile.driver, profile.rx_gain_db, profile.rx_channels) == ("pluto", 20, (0, 1))

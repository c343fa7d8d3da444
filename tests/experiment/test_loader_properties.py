"""Whatever a loader is given, it returns a result or raises an error that names the file."""

import tomllib

from hypothesis import given, settings
from hypothesis import strategies as st

from ota.errors import InputError
from ota.experiment.document import dump_sections, load_sections
from ota.experiment.loader import dump_experiment, load_experiment
from ota.experiment.schema import Experiment
from ota.experiment.text import decode_text, parse_csv
from ota.plan.compile import compile_plan
from ota.radio.profile import Profile, load_profile

DEMO = dump_experiment(load_experiment("demo"))


def keys_of(value, prefix=""):
    if isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    children = value.items() if isinstance(value, dict) else ()
    return [key for name, item in children for key in [f"{prefix}{name}", *keys_of(item, f"{prefix}{name}.")]]


words = st.sampled_from(
    ["UL", "0-3", "30 kHz", "none", "1e999", "-", "1,2", "x.csv", "\0.csv", "[1", "on", "²"]
)
scalars = st.one_of(
    st.integers(-2, 30), st.integers(), st.floats(), st.booleans(), words, st.text(max_size=6)
)
values = st.one_of(scalars, st.lists(scalars, max_size=3), st.dictionaries(words, scalars, max_size=2))
edits = st.lists(st.tuples(st.integers(0, len(DEMO)), st.integers(0, 9), st.binary(max_size=4)), max_size=3)


@settings(max_examples=150)
@given(st.dictionaries(st.sampled_from(keys_of(load_experiment("demo").model_dump())), values, max_size=2))
def test_any_value_for_any_key_of_an_experiment(overrides):
    try:
        experiment = load_experiment("demo", overrides)
        compile_plan(experiment)
    except InputError as error:
        assert ": " in str(error)
    else:
        assert load_experiment(tomllib.loads(dump_experiment(experiment))) == experiment


@settings(max_examples=60)
@given(st.dictionaries(st.sampled_from(keys_of(load_profile("pluto").model_dump())), values, max_size=2))
def test_any_value_for_any_key_of_a_profile(overrides):
    try:
        profile = load_profile("pluto", overrides)
    except InputError as error:
        assert "pluto" in str(error)
    else:
        assert load_sections(Profile, tomllib.loads(dump_sections(profile))) == profile


@settings(max_examples=100)
@given(edits)
def test_a_damaged_experiment_file(tmp_path, edits):
    data = DEMO.encode()
    for place, removed, inserted in edits:
        data = data[:place] + inserted + data[place + removed :]
    (tmp_path / "damaged.toml").write_bytes(data)
    try:
        assert isinstance(load_experiment(tmp_path / "damaged.toml"), Experiment)
    except InputError as error:
        assert all("damaged.toml: " in line for line in str(error).split("\n"))


@settings(max_examples=100)
@given(
    st.sampled_from([b"", b"a,b\n", b"a;b\r"]), st.binary(max_size=30) | st.text('1,;"\n\r ').map(str.encode)
)
def test_any_bytes_as_a_table(header, rest):
    try:
        rows = parse_csv(decode_text(header + rest, "t.csv"), "t.csv", ["a", "b"])
    except InputError as error:
        assert str(error).startswith("t.csv: ")
    else:
        assert rows and all({"a", "b"} <= set(row.cells) for row in rows)

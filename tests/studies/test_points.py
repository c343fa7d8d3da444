"""From a sweep file to its points."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.studies.axes import parse_axes
from ota.studies.loader import load_sweep
from ota.studies.points import Options, expand

SMALL = {"carrier": {"prbs": 4}}


def points_of(document, **options):
    return [
        point
        for part in expand(load_sweep({"experiment": SMALL} | document), Options(**options))
        for point in part.points
    ]


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("0 to 10 by 5", [0, 5, 10]),
        ("-1 dB TO -2 dB by -0.5", [-1, -1.5, -2]),
        ("0 to 0.3 by 0.1", [0, 0.1, 0.2, 0.3]),
        ("1 to 3", [1, 2, 3]),
        ("4, 5", ["4", "5"]),
        ("[[0, 1], [2]]", [[0, 1], [2]]),
    ],
)
def test_ways_to_write_values(written, values):
    assert parse_axes([f"channel.snr_db={written}"]) == {"channel.snr_db": values}


def test_a_varied_key_without_values_names_its_flag():
    with pytest.raises(InputError, match=r"^--vary: "):
        parse_axes(["channel.snr_db"])


def test_designs_are_crossed_with_every_varied_key():
    designs = [{"name": "a", "set": {"ue": {"mcs": 3}}}, {"name": "b", "set": {"ue.0.mcs": 4}}]
    points = points_of(
        {"design": designs, "vary": {"channel": {"cfo_hz": ["1 kHz", 5], "model": "tdla30,AWGN"}}}
    )
    found = [
        (p.task.experiment.ue[0].mcs, p.task.experiment.channel.cfo_hz, p.task.experiment.channel.model)
        for p in points
    ]
    assert found == [(mcs, cfo, model) for mcs in (3, 4) for cfo in (1000, 5) for model in ("TDLA30", "AWGN")]
    assert [point.values["channel.cfo_hz"] for point in points[:4]] == [1000, 1000, 5, 5]


def test_later_layers_win_and_an_override_pins_a_varied_key():
    part = {
        "set": {"seed": 2, "slots": 2},
        "design": [{"name": "a", "set": {"seed": 3}}],
        "vary": {"ue.0.mcs": [1, 2]},
    }
    (point,) = points_of(
        {"set": {"seed": 1, "slots": 1, "strict": False}, "part": [part]}, overrides={"ue.0.mcs": 9}
    )
    experiment = point.task.experiment
    assert (experiment.seed, experiment.slots, experiment.strict, experiment.ue[0].mcs) == (3, 2, False, 9)
    assert point.values == {"ue.0.mcs": 9}


def test_an_experiment_file_is_sought_beside_the_sweep(tmp_path):
    (tmp_path / "mine.toml").write_text("seed = 77")
    (tmp_path / "sweep.toml").write_bytes(
        'Experiment = "mine.toml"\r\n[VARY]\r\nue.0.MCS = "1,2"'.encode("utf-16")
    )
    (part,) = expand(load_sweep(tmp_path / "sweep.toml"), Options())
    assert [(p.task.experiment.seed, p.task.experiment.ue[0].mcs) for p in part.points] == [(77, 1), (77, 2)]


def test_an_experiment_is_a_sweep_of_one_point():
    (part,) = expand(load_sweep("demo"), Options())
    assert [point.task.experiment.ue for point in part.points] == [load_experiment("demo").ue]


def test_all_problems_are_listed_once_with_their_place():
    with pytest.raises(InputError) as refusal:
        points_of(
            {
                "vary": {"ue.0.mcs": [1, 99], "channel.snr_bd": [0, 1]},
                "plot": [{"y": "bler", "x": "ue.0.msc"}],
            }
        )
    lines = str(refusal.value).splitlines()
    assert len(lines) == 3
    assert "and 3 more: channel.snr_bd: unknown key. Did you mean snr_db?" in lines[0]
    assert "at ue.0.mcs=99, channel.snr_bd=0 and 1 more: ue.0.mcs: cannot be 99" in lines[1]
    assert "Did you mean ue.0.mcs?" in lines[2]


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"vary": {"seed": "1 to 200", "slots": "1 to 200"}}, "40,000 points, over the limit"),
        ({"vary": {"seed": "1 to 1e12"}}, "is not a range"),
        ({"vary": {"seed": "1 to 5 by 0"}}, "is not a range"),
        ({"vary": {"seed": []}}, "has 0 values"),
        ({"vary": {"seed": [1, "1"]}}, "a value twice"),
        ({"design": [{"name": "a"}, {"name": "a"}]}, "two are called 'a'"),
        ({"vary": {"seed": [1]}, "part": [{}]}, "no effect beside"),
        ({"throughput_target": 0.5}, "has no effect"),
        ({"plot": [{"y": "margin_db"}]}, "gives no margin_db"),
        ({"plot": [{"y": "bler", "codeword": 1}]}, "no point has codeword 1 of UE 0"),
        ({"stop": {"errors": 5}, "set": {"receiver.decode": False}}, "no errors can be counted"),
        ({"measure": "ptrs-collisions"}, "first two UEs"),
        ({"measure": "sequences", "sequences": [{"family": "qpsk", "lengths": [12]}]}, "no set of length 12"),
        ({"set": {"channel.dead_rx": [5]}}, "there is no antenna 5"),
    ],
)
def test_impossible_sweeps_are_refused(document, message):
    with pytest.raises(InputError, match=message):
        points_of(document)


VALUES = st.recursive(
    st.one_of(
        st.integers(-5, 30), st.floats(), st.booleans(), st.sampled_from(["", "1 to 3", "a,b", "inf to 1"])
    ),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["0", "mcs", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)


@given(
    st.dictionaries(
        st.sampled_from(["seed", "ue", "ue.0.mcs", "channel.snr_db", "radio.x", "."]), VALUES, max_size=2
    )
)
def test_any_varied_values_give_points_or_a_clear_error(vary):
    try:
        assert points_of({"vary": vary})
    except InputError as error:
        assert str(error).startswith("sweep: ")

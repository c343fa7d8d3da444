import pytest

from ota.experiment.loader import load_experiment, presets
from ota.pipeline.link import run_link
from ota.pipeline.setup import load_plan
from ota.radio.loopback import Loopback
from ota.radio.open import check_profile
from ota.radio.profile import load_profile
from ota.results.tally import Tally

SLOTS = 8


@pytest.mark.parametrize("name", presets())
def test_each_preset_is_standard_and_runs(name):
    plan = load_plan(name)
    slots = SLOTS * (3 if plan.experiment.is_adaptive else 1)  # A closed loop takes time to settle.
    tally = Tally(plan)
    for result, nmse in run_link(plan, Loopback(plan), slots):
        tally.add(result, nmse)
    summary = tally.summary("loopback", 0)
    assert (summary["slots_received"], plan.non_standard) == (slots, ())
    assert summary["nmse_db"] < -18
    if plan.experiment.is_adaptive:
        assert summary["throughput_mbps"] > 20
    elif name != "sounding":
        assert summary["bler"] == 0
        assert max(port["evm_percent"] for port in summary["ports"]) < 12.5


def test_the_default_is_eight_partially_coherent_layers_with_two_ptrs_ports():
    plan = load_plan(None)
    assert [layer.port for layer in plan.layers] == [0, 1, 2, 3, 8, 9, 10, 11]
    assert {layer.ptrs_port for layer in plan.layers} == set(plan.ues[0].antenna_oscillators) == {0, 1}


def test_first_light_fits_a_pluto_and_the_demo_does_not():
    pluto = load_profile("pluto", {"uri": "ip:127.0.0.1"})
    check_profile(pluto, load_plan("first-light"))
    with pytest.raises(ValueError, match="pluto"):
        check_profile(pluto, load_plan("demo"))


def test_presets_are_listed_and_can_be_copied(cli, tmp_path):
    assert [entry["name"] for entry in cli("presets", "--json").json] == list(presets())
    assert "24 ports" in cli("presets").out
    (tmp_path / "two-trps.toml").write_text(cli("presets", "two-trps").out)
    assert load_experiment(tmp_path / "two-trps.toml") == load_experiment(presets()["two-trps"])

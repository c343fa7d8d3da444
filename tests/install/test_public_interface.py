"""What has been released. These tables may grow, but nothing in them may change or go."""

import ast
import inspect
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import ota
from ota.cli.main import COMMANDS
from tests.support.pages import flags_in_help

SIGNATURES = {
    "run": "experiment=None, *, radio='loopback', slots=None, overrides=(), record=False, out=None, "
    "processes=True, live=False, estimator=None, equalizer=None, baseline=None, junit=None",
    "analyze": "recording, experiment=None, *, format=None, rate=None, channels=None, center=None, "
    "variable=None, conjugate=False, skip_nans=False, overrides=(), out=None, "
    "estimator=None, equalizer=None, header_bytes=None, baseline=None, junit=None",
    "generate": "experiment, out, *, first_slot=0, slots=None, payload=None, overrides=()",
    "sweep": "source=None, vary=(), *, overrides=(), radio='loopback', slots=None, errors=None, quick=False, "
    "out=None, workers=None, scheduler=None, progress=None",
    "calibrate": "run, out",
    "detect": "recording, experiment=None, *, out=None, overrides=()",
    "dataset": "experiment, drops, out, *, overrides=(), workers=None, scheduler=None",
    "measure": "recording=None, experiment=None, *, radio=None, slots=None, overrides=(), out=None",
    "open_run": "path",
    "load_experiment": "source=None, overrides=()",
    "compile_plan": "experiment=None, overrides=()",
    "open_radio": "profile, plan, overrides=()",
    "register_estimator": "name, estimator",
    "register_equalizer": "name, equalizer",
    "load_plugin": "path",
    "mmse": "slot, estimate",
    "ChannelEstimate": "h, noise_variance, error_variance=0.0",
    "Transmitter": "plan",
    "Transmitter.samples": "self, slot",
    "Transmitter.frame": "self",
    "Transmitter.grid": "self, slot",
    "Transmitter.reference_signals": "self, slot",
    "Receiver": "plan",
    "Receiver.push": "self, samples, start=None, new_capture=False",
    "Receiver.flush": "self",
    "Radio.send": "self, samples",
    "Radio.finish": "self",
    "Radio.receive": "self",
    "Radio.status": "self",
    "Run.channel": "self",
}
OTHER_NAMES = (
    "Experiment Plan SlotResult SweepResult ReceivedSlot OtaError InputError RunError RunFailed __version__"
)
MEMBERS = {
    "run": "summary slots experiment plan path",
    "sweep": "rows summary path",
    "plan": "experiment antennas slots layers received_layers notes non_standard",
    "ofdm": "sample_rate_hz scs_hz fft_size subcarriers",
    "layer": "ue layer port cdm_group codeword ptrs_port",
    "radio": "cyclic rx_antennas",
    "status": "labels counters warnings settings",
    "samples": "samples start new_capture",
    "receiver": "locked slots_lost",
    "result": "slot start_sample cfo_hz clock_ppm evm_percent evm_reference noise_power port_evm_percent "
    "port_sinr_db port_power_db port_delay_s blocks detail.h",
    "block": "ue codeword crc_ok sha256 bit_errors",
}
FLAGS = {
    "run": "--baseline --json --junit --live --one-process --out --plugin --radio --record --set --slots",
    "sweep": "--errors --json --out --quick --radio --scheduler --set --slots --vary --workers",
    "study": "--json --list --out --print --quick --scheduler --set --workers",
    "presets": "--json",
    "show": "--json --out --radio --set",
    "ports": "--assign --cdm-groups --check --codewords --details --diff --find --json --length --link "
    "--max-length --order --ports --rank --table --tables --type --value",
    "papr": "--channels --format --json --out --sequences --set --slots",
    "generate": "--first-slot --json --out --payload --set --slots",
    "analyze": "--center --channels --conjugate --experiment --format --json --out --rate --set "
    "--baseline --header-bytes --junit --plugin --skip-nans --ssb --variable",
    "export": "--json --out --raw",
    "report": "--by --json --out --set",
    "radios": "--json",
    "doctor": "--json",
    "calibrate": "--json --out",
    "tx": "--connect --json --keys --set",
    "radio": "--json --keys --listen --radio --role --set --stay",
    "rx": "--connect --json --keys --live --out --record --set --slots --wait",
    "keys": "--json",
    "detect": "--experiment --json --out --set",
    "selftest": "--json --out --radio --set",
    "measure": "--baseline --experiment --json --junit --out --radio --set",
    "dataset": "--drops --json --out --set",
    "mute": "--json --radio --set",
}
SMALL = {"slots": 2, "carrier": {"prbs": 6}, "ue": [{"ports": [0]}], "channel": {"model": "AWGN"}}


def test_the_public_names_are_these_and_no_others():
    assert set(ota.__all__) == {name.partition(".")[0] for name in [*SIGNATURES, *OTHER_NAMES.split()]}
    assert all(getattr(ota, name) for name in dir(ota))
    assert issubclass(ota.RunFailed, ota.RunError) and issubclass(ota.RunError, ota.OtaError)
    assert issubclass(ota.InputError, ota.OtaError) and issubclass(ota.InputError, ValueError)
    assert not hasattr(ota, "nothing")


def test_type_checkers_see_the_objects_that_run():
    tree = ast.parse(Path(ota.__file__).read_text())
    declared = {}
    exec(ast.unparse(next(node for node in tree.body if isinstance(node, ast.If)).body), declared)
    assert all(declared[name] is getattr(ota, name) for name in set(ota.__all__) - {"__version__"})


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_still_works(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    present = inspect.signature(attrgetter(name)(ota)).parameters
    for place, (key, old) in enumerate(released.items()):
        assert (present[key].kind, present[key].default) == (old.kind, old.default), key
        assert old.kind is old.KEYWORD_ONLY or list(present)[place] == key
    assert all(new.default is not new.empty for key, new in present.items() if key not in released)


def test_every_released_member_is_there(tmp_path):
    plan = ota.compile_plan(SMALL)
    transmitter, receiver, results = ota.Transmitter(plan), ota.Receiver(plan), []
    with ota.open_radio("loopback", plan) as radio:
        radio.send(transmitter.frame())
        radio.finish()
        chunks = list(iter(radio.receive, None))
    for chunk in chunks:
        results += receiver.push(chunk.samples, chunk.start, chunk.new_capture)
    objects = {
        "run": ota.run(SMALL, out=tmp_path / "run", processes=False),
        "sweep": ota.sweep(SMALL, out=tmp_path / "sweep", slots=2),
        "plan": plan,
        "ofdm": plan.ofdm,
        "layer": plan.layers[0],
        "radio": radio,
        "status": radio.status(),
        "samples": chunks[0],
        "receiver": receiver,
        "result": results[0],
        "block": results[0].blocks[0],
    }
    for kind, members in MEMBERS.items():
        attrgetter(*members.split())(objects[kind])
    assert results[0].evm_percent == pytest.approx(objects["run"].slots[0]["evm_percent"], rel=0.05)


@pytest.mark.parametrize(
    "command", sorted({*FLAGS, *(name for names in COMMANDS.values() for name in names)})
)
def test_every_released_flag_is_there(cli, command):
    assert set(FLAGS[command].split()) <= flags_in_help(cli, command)


def test_generate_writes_what_the_command_writes(cli):
    printed = cli(
        "generate", "ul-1layer", "--out=a.cf32", "--slots=2", "--first-slot=3", "--set=seed=5", "--json"
    )
    returned = ota.generate("ul-1layer", "b.cf32", slots=2, first_slot=3, overrides={"seed": 5})
    assert returned == printed.json | {"file": "b.cf32", "files": ["b.cf32"]}
    assert Path("a.cf32").read_bytes() == Path("b.cf32").read_bytes()


def test_an_override_that_would_do_nothing_is_refused():
    with pytest.raises(ota.InputError, match="no radio is opened"):
        ota.compile_plan(SMALL, {"radio.tx_gain_db": 0})
    plan = ota.compile_plan(SMALL)
    with pytest.raises(ota.InputError, match="compile_plan"), ota.open_radio("loopback", plan, {"seed": 2}):
        pass


def test_a_radio_is_closed_when_its_block_fails(monkeypatch):
    closed = []
    with pytest.raises(KeyError), ota.open_radio("loopback", ota.compile_plan(SMALL)) as radio:
        monkeypatch.setattr(radio, "close", lambda: closed.append(True))
        raise KeyError
    assert closed


def test_a_script_with_no_guard_runs_once_under_spawn(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing, ota\n"
        "multiprocessing.set_start_method('spawn')\n"
        "print('started')\n"
        f"print(ota.run({SMALL}).summary['slots_received'])\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["started", "2"], done.stderr

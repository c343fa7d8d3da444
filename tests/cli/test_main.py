import subprocess
import sys

import pytest

from ota.cli.main import COMMANDS

NAMES = [name for names in COMMANDS.values() for name in names]
HEAVY = ("numpy", "numba", "scipy", "matplotlib", "pydantic", "zmq", "h5py")


def test_help_lists_every_command_and_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ota", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0
    listed = {line.strip("│| ").partition(" ")[0] for line in done.stdout.splitlines()}
    assert set(NAMES) <= listed
    assert not {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()} & set(HEAVY)


def test_a_wrong_command_or_option_exits_2(cli):
    assert cli("rnu").status == 2
    assert cli("run", "--slots", "many").status == 2


@pytest.mark.parametrize("name", NAMES)
def test_every_command_takes_json_and_gives_one_document_even_for_a_usage_error(cli, name):
    text = cli(name, "--help").out
    assert "--json" in text and "<bool>" not in text
    outcome = cli(name, "--no-such-flag", "--json")
    assert (outcome.status, outcome.json["exit_status"]) == (2, 2) and "no-such-flag" in outcome.json["error"]


def test_an_error_is_a_json_document_only_when_asked(cli):
    assert cli("run", "missing.toml", "--json").json["exit_status"] == 2
    outcome = cli("run", "missing.toml")
    assert (outcome.status, outcome.out) == (2, "") and "missing.toml" in outcome.err

"""Each page's examples run from top to bottom in a folder of their own.

| Block | What happens |
|---|---|
| python | executed, in one namespace for the page; one that defines tests goes to pytest |
| pyi | held against the real signatures by test_signatures.py |
| sh | each `ota` line is run, and exits with 0 unless it ends like `# exits 2` |
| toml | loaded as an experiment, a sweep or a profile; saved if its first line is like `# name.toml` |
| csv | saved if its first line is like `# name.csv` |
| console | not run, but the flags of its `ota` lines must exist |
"""

import functools
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import ota
from ota.radio.profile import load_profile
from ota.studies.loader import load_sweep
from tests.support.pages import PAGES, ROOT, blocks, commands, flags_in_help

pytestmark = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)

LANGUAGES = ("python", "pyi", "sh", "toml", "csv", "console", "text", "json", "ini", "matlab")
# The results are the same in one process, without the seconds that each further one takes to start.
IN_THIS_PROCESS = {"run": "--one-process", "sweep": "--workers=1", "study": "--workers=1"}


def test_examples_work_as_written(page, cli, monkeypatch):
    monkeypatch.setattr(ota, "run", functools.partial(ota.run, processes=False))
    monkeypatch.setattr(ota, "sweep", functools.partial(ota.sweep, workers=1))
    monkeypatch.setenv("MPLBACKEND", "agg")
    Path("captures").mkdir()
    for example in ROOT.glob("captures/example.*"):
        shutil.copy(example, "captures")
    namespace = {"__name__": "__main__"}
    for language, text, line in blocks(page):
        try:
            if language == "python":
                run_python(text, page, line, namespace)
            elif language == "toml":
                load_toml(save(text) or save(f"# example.toml\n{text}"))
            elif language == "csv":
                save(text)
            elif language == "sh":
                for command in commands(text):
                    run_command(cli, command)
        except Exception as error:
            error.add_note(f"In the block at {page.name}:{line}")
            raise


def test_examples_that_cannot_run_here_use_real_flags(page, cli):
    for language, text, line in blocks(page):
        assert language in LANGUAGES, line
        for command in commands(text) if language == "console" else ():
            unknown = command.flags - flags_in_help(cli, command.arguments[0])
            assert not unknown, f"{page.name}:{line}: {command.line}"


def save(text):
    first, _, rest = text.partition("\n")
    if not (named := re.match(r"# ([\w-]+\.(?:toml|csv))\b", first)):
        return None
    Path(named[1]).write_text(rest, encoding="utf-8")
    return Path(named[1])


def load_toml(path):
    if "driver" in tomllib.loads(path.read_text(encoding="utf-8")):
        load_profile(path)
    else:
        ota.compile_plan(load_sweep(path).experiment)


def run_python(text, page, line, namespace):
    assert not re.search(r"^\s*(from ota\.|import ota\.)", text, re.MULTILINE), "Submodules are private"
    if re.search(r"^def test_", text, re.MULTILINE):
        Path("test_example.py").write_text(text, encoding="utf-8")
        subprocess.run([sys.executable, "-m", "pytest", "-q", "test_example.py"], check=True)
    else:
        exec(compile("\n" * (line - 1) + text, page, "exec"), namespace)


def run_command(cli, command):
    name, arguments = command.arguments[0], " ".join(command.arguments)
    reaches_out = re.search(r"uri=|--scheduler|--radio[ =](?!loopback)|^(tx|rx|radio) ", arguments)
    assert not reaches_out, f"Needs a radio or a peer, so it belongs in a console block: {command.line}"
    shortcut = IN_THIS_PROCESS.get(name)
    outcome = cli(*command.arguments, *[shortcut] * bool(shortcut))
    assert outcome.status == command.status, f"{command.line}\n{outcome.err}"
    if command.output_file:
        Path(command.output_file).write_text(outcome.out, encoding="utf-8")

"""Every command of the manual that names a radio, against an emulator with that model's link and buffers.

Only the addresses change, and the number of slots. A USRP's stay as they are, for the test module to read.
"""

import re
import shlex
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import typer

import ota
from ota.cli import tx
from ota.nodes.keys import make_keys
from ota.radio.profile import load_profile, shipped_profiles
from tests.support.nodes import Command, free_address
from tests.support.pages import PAGES, ROOT, blocks

pytestmark = pytest.mark.usefixtures("soapy", "no_report")
NAMES_A_RADIO = re.compile(r"ota .*--radio (?!loopback)")
BLOCKS = {
    f"{page.stem}:{line}": text
    for page in PAGES
    for language, text, line in blocks(page)
    if language == "console" and NAMES_A_RADIO.search(text)
}
LOSS_DB = {"b210": 96, "x310": 21, "x310-8x8": 21, "n310": 66, "usrp-8x8": 66, "x410": 51}
SLOTS = 10


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Those that the pages show, or ask the reader to make."""
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        for language, text, _ in blocks(page):
            if language == "toml" and (named := re.match(r"# ([\w-]+\.toml)", text)):
                Path(named[1]).write_text(text)
    uri = (
        'uri = "driver=otatest,addr0=a,addr1=b,addr2=c,addr3=d,wiring=combined,loss=33"\ncapture_frames = 1\n'
    )
    Path("my-array.toml").write_text(uri + shipped_profiles()["x310-8x8"].read_text())
    make_keys(tmp_path / "lab-keys")


class Lab:
    """Turns a line of the manual into one that reaches only this test's own servers."""

    def __init__(self, iiod):
        self._iiod, self._sender, self._hosts = iiod, None, {}

    def arguments(self, line):
        host, _, command = line.rpartition("$ ")
        words = shlex.split(command.strip().removesuffix("&"), comments=True)[1:]
        words = [self._local(word, words, host) for word in words]
        option = {"radio": "--listen", "tx": "--connect", "rx": "--connect"}.get(words[0])
        if option and option not in words:
            words += [option, self._node(host)]
        if words[0] in ("run", "rx", "sweep", "measure"):
            words += ["--slots", str(SLOTS), "--json"]
        return words + ["--one-process"] * (words[0] in ("run", "measure"))

    def _node(self, host):
        return self._hosts.setdefault(host, free_address())

    def _local(self, word, words, host):
        key, _, value = word.partition("=")
        if node := re.fullmatch(r"tcp://(.+):\d+", word):
            return self._node(host if node[1] in ("*", "127.0.0.1") else node[1])
        if key.endswith("_addresses"):
            return f"{key}={self._node('flowgraph')}"
        if not key.endswith("uri"):
            return word
        name = words[words.index("--radio") + 1]
        if load_profile(name).driver == "soapy":
            return f"{word},driver=otatest,loss={LOSS_DB[name]}"
        assert value.startswith(("ip:", "usb:"))
        listens_only = key == "radio.rx_uri" or "rx" in words[1:]
        server = self._iiod(source=self._sender if listens_only else None)
        self._sender = server.board
        return f"{key}={server.uri}"


@pytest.mark.parametrize("text", BLOCKS.values(), ids=BLOCKS)
def test_the_commands_work_as_written(text, cli, iiod, tmp_path):
    lab, nodes, transmitters, app = Lab(iiod), [], [], typer.Typer()
    app.command()(tx.command)
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        for line in text.splitlines():
            if not (NAMES_A_RADIO.search(line) or "ota radio" in text):
                continue
            name, *rest = arguments = lab.arguments(line)
            if name == "radio":
                nodes.append((Command(tmp_path, *arguments), "--stay" in rest))
                stack.callback(nodes[-1][0].close)
            elif name == "tx":
                transmitters.append(threads.submit(app, rest, standalone_mode=False))
            else:
                outcome = cli(*arguments)
                assert outcome.status == 0, f"{line}\n{outcome.err}"
                if name in ("run", "rx"):
                    assert_clean(outcome.json)
                for transmitter in transmitters:
                    transmitter.result()
        for node, stays in nodes:
            if stays:
                node.process.send_signal(signal.SIGINT)
            assert node.wait() == 130 * stays, node.err


def assert_clean(summary):
    assert (summary["slots_received"], summary["slots_lost"]) == (SLOTS, 0)
    assert not any(summary["radio_counters"].values())
    # The sounding goes through a combiner, where its eight layers cannot be told apart, and is not decoded.
    assert summary["bler"] is None or (summary["bler"] == 0 and summary["evm_percent"] < 5)


def test_the_script_that_calibrates_and_measures(monkeypatch):
    (script,) = (text for _, text, _ in blocks(ROOT / "docs/radios.md") if "ota.open_radio(" in text)
    script = re.sub(r"radio=radio", f"radio=radio, slots={SLOTS}", script)
    names = {"ota": ota, "input": lambda prompt: ""}
    exec(script, names)
    assert_clean(names["beam"].summary)
    assert "chain calibration applied" in names["beam"].summary["labels"]

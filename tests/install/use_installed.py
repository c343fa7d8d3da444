"""What scripts/check-install runs in its read-only environment. The argument is the checkout."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit
from xml.etree import ElementTree

import ota

checkout, package = Path(sys.argv[1]), Path(ota.__file__).parent


def command(*arguments, status=0):
    ended = subprocess.run(["ota", *arguments, "--json"], stdout=subprocess.PIPE)
    assert ended.returncode == status, f"ota {' '.join(arguments)} exited with {ended.returncode}"
    return json.loads(ended.stdout)


def files(folder):
    return {
        path.relative_to(folder)
        for path in folder.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }


assert package.is_relative_to(sys.prefix), package
assert not os.access(package, os.W_OK), f"{package} is writable"
shipped = files(checkout / "ota") | {"hw_profiles" / name for name in files(checkout / "hw_profiles")}
missing = {name for name in shipped - files(package) if name.suffix != ".py"}
assert not missing, f"Not installed: {missing}"

summary = command("run", "--slots", "20", "--record", "--out", "demo")
assert summary["slots_received"] == 20 and len(summary["ports"]) == 8, summary
assert all(port["evm_percent"] < 12.5 for port in summary["ports"]), summary
assert "data:image/" in Path("demo/report.html").read_text(encoding="utf-8")
assert list(Path.home().rglob("*.nbi")), "The compiled kernels were not kept in the user's cache"
assert len(command("ports")) > 300

# This script has no __main__ guard, as a user's need not.
assert ota.analyze("demo", out="again").summary["evm_percent"] == summary["evm_percent"]

# Measure. A Pluto needs an extra, so the radio is the ZeroMQ driver, as its own peer.
cable = [f"--set=radio.zmq.{end}_addresses=ipc://cable" for end in ("tx", "rx")]
measured = command(
    "measure", "--radio", "gnuradio", *cable, "--slots", "4", "--one-process", "--out", "source"
)
assert measured["conformance"] and all(row["passed"] for row in measured["conformance"]), measured
assert min(measured["transmitter"][0]["aclr_db"]) > 60, measured

# Gate: 3 dB more noise than in the baseline.
noisier = f"--set=channel.snr_db={ota.load_experiment('demo').channel.snr_db - 3}"
command("run", "--slots=20", noisier, "--baseline=demo", "--junit=junit.xml", "--one-process", status=1)
assert "baseline" in ElementTree.parse("junit.xml").find(".//failure").get("message")

# Demonstrate 8Tx: the loop raises the rank while the live page is served, and Ctrl-C keeps the run.
with subprocess.Popen(
    ["ota", "run", "8tx", "--live", "--slots=1000000", "--out=loop"],
    stdout=subprocess.DEVNULL,
    stderr=subprocess.PIPE,
    text=True,
    preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job inherits it ignored.
) as loop:
    try:
        url = urlsplit(next(found[0] for line in loop.stderr if (found := re.search(r"http://\S+", line))))
        slots, deadline = Path("loop/slots.jsonl"), time.monotonic() + 600
        while not slots.exists() or slots.read_text().count("\n") < 30:
            assert loop.poll() is None and time.monotonic() < deadline, "The closed loop gives no slots"
            time.sleep(0.1)
        server = HTTPConnection(url.netloc, timeout=60)
        server.request("GET", f"{url.path}?{url.query}")
        page = server.getresponse()
        assert page.status == 200 and b"<canvas" in page.read()
    finally:
        loop.send_signal(signal.SIGINT)
        said = loop.communicate()[1]
assert loop.returncode == 130, said
assert max(slot["grants"][0]["rank"] for slot in ota.open_run("loop").slots) > 1

print(f"ota {ota.__version__} works from a read-only folder on Python {sys.version.split()[0]}")

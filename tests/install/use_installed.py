"""What scripts/check-install runs in its read-only environment. The argument is the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import ota

checkout, package = Path(sys.argv[1]), Path(ota.__file__).parent


def command(*arguments):
    return json.loads(
        subprocess.run(["ota", *arguments, "--json"], stdout=subprocess.PIPE, check=True).stdout
    )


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
print(f"ota {ota.__version__} works from a read-only folder on Python {sys.version.split()[0]}")

import importlib.machinery
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w

from ota.radio.hardware.libraries import check_pluto
from tests.support import radios
from tests.support.ad936x import Board
from tests.support.iiod import Iiod

DEBIAN_PACKAGES = Path("/usr/lib/python3/dist-packages")
MODULE_SOURCE = Path(radios.__file__).with_name("usrp_module.cpp")


@pytest.fixture
def iiod():
    """Start emulated boards, given the arguments of `Board`."""
    if not (finding := check_pluto()).ok:
        pytest.skip(finding.detail)
    servers = []

    def start(**arguments):
        servers.append(Iiod(Board(**arguments)))
        return servers[-1]

    yield start
    for server in servers:
        server.stop()


@pytest.fixture(scope="session")
def soapy_folder(tmp_path_factory):
    """Debian's SoapySDR bindings, linked into a folder of their own, and the test module beside them."""
    built = [DEBIAN_PACKAGES / f"_SoapySDR{suffix}" for suffix in importlib.machinery.EXTENSION_SUFFIXES]
    extension = next(filter(Path.exists, built), None)
    if not (extension and shutil.which("g++") and Path("/usr/include/SoapySDR").is_dir()):
        pytest.skip("Needs python3-soapysdr built for this Python, libsoapysdr-dev and g++")
    folder = tmp_path_factory.mktemp("soapy")
    for source in (extension, DEBIAN_PACKAGES / "SoapySDR.py"):
        (folder / source.name).symlink_to(source)
    (folder / "modules").mkdir()
    flags = ["-std=c++17", "-O2", "-fcx-limited-range", "-shared", "-fPIC"]
    module = folder / "modules" / "libotatest.so"
    subprocess.run(["g++", *flags, MODULE_SOURCE, "-lSoapySDR", "-o", module], check=True)
    return folder


@pytest.fixture
def soapy(soapy_folder, monkeypatch):
    """Make the bindings importable here and in child processes, with no module but the test's."""
    monkeypatch.setenv("SOAPY_SDR_ROOT", str(soapy_folder))
    monkeypatch.setenv("SOAPY_SDR_PLUGIN_PATH", str(soapy_folder / "modules"))
    monkeypatch.setenv("PYTHONPATH", str(soapy_folder), prepend=os.pathsep)
    monkeypatch.setattr(sys, "path", [str(soapy_folder), *sys.path])


@pytest.fixture
def experiment_file(tmp_path):
    def write(layers=1, **carrier):
        path = tmp_path / f"{layers}-layers.toml"
        path.write_text(tomli_w.dumps(radios.experiment(layers, **carrier)))
        return path

    return write

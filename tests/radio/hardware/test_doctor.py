import importlib.machinery
import subprocess
import sys

import pytest

from ota.errors import RunError
from ota.radio.hardware import libraries
from tests.support.radios import on_air, small_plan


@pytest.fixture
def fail_import(monkeypatch):
    def fail(error):
        def import_module(name):
            raise error

        monkeypatch.setattr(libraries, "import_module", import_module)

    return fail


@pytest.mark.parametrize(
    ("error", "bindings", "library", "cause", "fix"),
    [
        (
            FileNotFoundError("libiio version 1.x required"),
            "1.0",
            "libiio.so.0",
            "not match",
            "pylibiio>=0.25,<1",
        ),
        (AttributeError("undefined symbol"), "0.25", "libiio.so.1", "not match", "pylibiio>=1"),
        (AttributeError("undefined symbol"), "0.25", None, "library is not installed", "libiio0"),
        (ModuleNotFoundError(name="iio"), "", "libiio.so.0", "iio is not installed", "pyadi-iio"),
    ],
)
def test_a_broken_pluto_stack_gets_its_own_fix(
    monkeypatch, fail_import, error, bindings, library, cause, fix
):
    fail_import(error)
    monkeypatch.setattr(libraries, "_version", lambda _: bindings)
    monkeypatch.setattr(libraries, "find_library", lambda _: library)
    finding = libraries.check_pluto()
    assert not finding.ok
    assert cause in finding.detail
    (command,) = finding.fix
    assert fix in command


@pytest.mark.parametrize(
    ("suffix", "fix"),
    [
        (None, "--no-install-recommends python3-soapysdr"),
        (importlib.machinery.EXTENSION_SUFFIXES[0], "ln -sf"),
        (".cpython-27-other.so", "--system-site-packages"),
    ],
)
def test_soapy_is_absent_hidden_or_for_another_python(tmp_path, fail_import, suffix, fix):
    fail_import(ModuleNotFoundError(name="SoapySDR"))
    packages = tmp_path / "usr/lib/python3/dist-packages"
    packages.mkdir(parents=True)
    if suffix:
        (packages / f"_SoapySDR{suffix}").touch()
    assert fix in libraries.check_soapy(tmp_path).fix[0]


def test_the_printed_link_makes_soapy_importable(tmp_path, monkeypatch, fail_import, soapy_folder):
    fail_import(ModuleNotFoundError(name="SoapySDR"))
    site = tmp_path / "site packages"
    site.mkdir()
    monkeypatch.setattr(libraries.sysconfig, "get_path", lambda _: str(site))
    subprocess.run(libraries.check_soapy().fix[0], shell=True, check=True)
    subprocess.run([sys.executable, "-S", "-B", "-c", "import SoapySDR"], cwd=site, check=True)


def test_doctor_reports_the_real_stacks(cli, iiod, soapy):
    pluto, bindings, uhd = cli("doctor", "--json").json["drivers"]
    assert pluto["ok"]
    assert bindings["ok"]
    assert "soapysdr-module-uhd" in uhd["fix"][0]
    assert "libiio " in cli("doctor").out


def test_a_run_without_the_driver_prints_the_fix(cli, fail_import):
    fail_import(ModuleNotFoundError(name="iio"))
    with pytest.raises(RunError, match="install pyadi-iio"):
        on_air("pluto", small_plan(), uri="ip:127.0.0.1:1")
    assert cli("doctor").status == 0

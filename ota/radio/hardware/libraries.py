"""Loading the drivers, and saying exactly what to do when one will not load. No device is searched for."""

import importlib.machinery
import importlib.metadata
import importlib.util
import shlex
import sys
import sysconfig
from ctypes.util import find_library
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ota.errors import RunError

_APT = "sudo apt-get install --no-install-recommends"
_SYSTEM_PACKAGES = (
    "usr/lib/python3/dist-packages",
    "usr/local/lib/python3*/*-packages",
    "usr/lib*/python3.*/site-packages",
    "opt/homebrew/lib/python3.*/site-packages",
)


@dataclass(frozen=True)
class Finding:
    """The state of one driver."""

    name: str
    ok: bool
    detail: str
    fix: tuple[str, ...] = ()
    """Commands to run, in order."""

    def require(self) -> None:
        if not self.ok:
            raise RunError("\n    ".join((f"{self.name}: {self.detail} To mend it:", *self.fix)))


def load_pluto() -> tuple[ModuleType, ModuleType]:
    """Return the modules `adi` and `iio`."""
    check_pluto().require()
    return import_module("adi"), import_module("iio")


def load_soapy() -> ModuleType:
    """Return the module `SoapySDR`."""
    check_soapy().require()
    return import_module("SoapySDR")


def check_pluto() -> Finding:
    """Check pyadi-iio, pylibiio and the libiio beneath them, whose major versions must match."""
    name = "Pluto (pyadi-iio)"
    install = _pip('pyadi-iio "pylibiio>=0.25,<1"')
    bindings = _version("pylibiio")
    try:
        iio = import_module("iio")
        import_module("adi")
    except ImportError as error:
        library = () if find_library("iio") else (f"{_APT} libiio0",)
        return Finding(name, False, f"the Python module {error.name} is not installed.", (*library, install))
    except (OSError, AttributeError, TypeError) as error:
        # pylibiio 1 raises OSError on libiio 0; pylibiio 0 misses a symbol in libiio 1, or with no library.
        new_bindings = not bindings.startswith("0.")
        if not find_library("iio"):
            fix = (f"{_APT} libiio0", *(install,) * new_bindings)
            return Finding(name, False, "the libiio library is not installed.", fix)
        detail = f"pylibiio {bindings} does not match the installed libiio ({error})."
        return Finding(name, False, detail, (install if new_bindings else _pip('"pylibiio>=1"'),))
    detail = (
        f"pyadi-iio {_version('pyadi-iio')}, pylibiio {bindings}, libiio {iio.version[0]}.{iio.version[1]}"
    )
    return Finding(name, True, detail)


def check_soapy(root: Path = Path("/")) -> Finding:
    """Check SoapySDR's bindings, which come from the system and so are hidden from most environments."""
    name = "SoapySDR"
    try:
        soapy = import_module("SoapySDR")
    except ImportError as error:
        failure = error
    else:
        modules = ", ".join(Path(module).name for module in soapy.listModules())
        return Finding(name, True, f"library {soapy.getLibVersion()}" + f", with {modules}" * bool(modules))
    if failure.name not in ("SoapySDR", "_SoapySDR") or not isinstance(failure, ModuleNotFoundError):
        return Finding(
            name, False, f"it does not load ({failure}).", (f"{_APT} --reinstall python3-soapysdr",)
        )
    built = [path for pattern in _SYSTEM_PACKAGES for path in sorted(root.glob(f"{pattern}/_SoapySDR*.so"))]
    if not built:
        detail = "the Python bindings are not installed. Run ota doctor again afterwards."
        return Finding(name, False, detail, (f"{_APT} python3-soapysdr soapysdr-module-uhd",))
    new_environment = "/usr/bin/python3 -m venv --system-site-packages .venv"
    for extension in built:
        if extension.name.removeprefix("_SoapySDR") in importlib.machinery.EXTENSION_SUFFIXES:
            paths = (extension.with_name("SoapySDR.py"), extension, sysconfig.get_path("platlib"))
            detail = (
                f"it is installed in {extension.parent}, but hidden from this virtual environment. "
                f"Link it in, or install ota in an environment made with {new_environment}."
            )
            return Finding(name, False, detail, (f"ln -sf {shlex.join(map(str, paths))}",))
    detail = (
        f"{built[0]} is built for another Python than this {sys.version_info[0]}.{sys.version_info[1]}, "
        "so use the system's Python. In the ota checkout:"
    )
    return Finding(name, False, detail, (new_environment, '.venv/bin/pip install ".[pluto]"'))


def check_uhd() -> Finding:
    """Look for the SoapyUHD module's file, without loading it."""
    name = "USRP (SoapyUHD)"
    if not check_soapy().ok:
        return Finding(name, False, "it needs SoapySDR first.", (f"{_APT} soapysdr-module-uhd",))
    modules = [Path(module).name for module in load_soapy().listModules()]
    if any("uhd" in module.lower() for module in modules):
        return Finding(name, True, "the module is installed")
    others = f" Other modules: {', '.join(modules)}." if modules else ""
    fix = (f"{_APT} soapysdr-module-uhd uhd-host", "sudo uhd_images_downloader")
    return Finding(name, False, f"the module is not installed.{others}", fix)


def _version(distribution: str) -> str:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return "of unknown version"


def _pip(packages: str) -> str:
    python = shlex.quote(sys.executable)
    if importlib.util.find_spec("pip"):
        return f"{python} -m pip install {packages}"
    return f"uv pip install --python {python} {packages}"

"""transmitter.npz: the curves of a measurement, beside its summary."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ota.files import damaged, replacing

FILE = "transmitter.npz"
FORMAT_VERSION = 1
Curves = dict[str, Any]


def write_curves(folder: Path, curves: Curves) -> None:
    with replacing(folder / FILE) as partial, partial.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **curves)


def read_curves(folder: Path) -> Curves:
    try:
        with np.load(folder / FILE, allow_pickle=False) as file:
            curves = dict(file)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise damaged(folder / FILE, f"it cannot be read ({error})") from None
    if curves.get("format_version") != FORMAT_VERSION:
        raise damaged(folder / FILE, f"it is not of format_version {FORMAT_VERSION}")
    return curves

"""The names of sample types, in SigMF and in the tools that write raw files."""

import re

import numpy as np

from ota.errors import InputError
from ota.experiment.problems import shown
from ota.recordings.recording import real_valued
from ota.recordings.storage import pair_of

_OTHER_NAMES = {
    "cf32": ("fc32", "cfile", "complex", "complex64", "gr_complex", "float", "32fc"),
    "cf64": ("fc64", "complex128", "double", "64fc"),
    "ci32": ("sc32", "cs32", "32sc"),
    "ci16": ("sc16", "cs16", "short", "16sc"),
    "ci8": ("sc8", "cs8", "8sc"),
}
_SIGMF_NAMES = {other: name for name, others in _OTHER_NAMES.items() for other in others}
_NAME = re.compile(r"([cr])(f16|f32|f64|[iu]8|[iu]16|[iu]32)")


def is_sample_type(name: str) -> bool:
    return _match(name) is not None


def parse_sample_type(name: str, where: str) -> np.dtype:
    """Return the I/Q pair for a name such as "ci16_be". The default is little-endian."""
    match = _match(name)
    if match is None:
        raise InputError(
            f"{where}: {shown(name)} is not a sample type. Use cf32_le (GNU Radio), ci16_le (UHD's sc16), "
            "ci8, cu8, cf64_le, ci32_le, cu16_le or cu32_le; _be is big-endian."
        )
    if match[1] == "r":
        raise real_valued(where, f"its sample type is {name}")
    order = ">" if name.strip().lower().endswith("be") else "<"
    return pair_of(np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"))


def _match(name: str) -> re.Match[str] | None:
    bare = re.sub(r"[_-]?[lb]e$", "", name.strip().lower())
    return _NAME.fullmatch(_SIGMF_NAMES.get(name.strip().lower()) or _SIGMF_NAMES.get(bare, bare))

"""What other programs call the sample rate and the centre frequency, in fields and in file names."""

import re

RATE_FIELDS = (
    "samplerate",
    "samprate",
    "samplingrate",
    "samplingfrequency",
    "samplefrequency",
    "fs",
    "sr",
    "clock",
)
PERIOD_FIELDS = ("xdelta", "xincrement", "xinc", "sampleinterval", "sampleperiod")
CENTER_FIELDS = (
    *("centerhz", "centerfrequency", "centrefrequency", "centerfreq", "centrefreq", "cfrequency"),
    *("frequencyhz", "inputcenter", "fc"),
)
IQ_WORDS = {"i": "q", "re": "im", "real": "imag", "idata": "qdata", "inphase": "quadrature"}
"""What I is called, and what Q then is."""

_NUMBER = r"(\d+(?:\.\d+)?)"
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
_RATES_IN_NAMES = (rf"^gqrx_\d{{8}}_\d{{6}}_\d+_{_NUMBER}()_fc", rf"(?<![a-z\d.,]){_NUMBER}([kmg]?)sps")
# A bare "20MHz" in a name is more often a bandwidth, so only the forms of known programs count.
_CENTERS_IN_NAMES = (
    rf"^gqrx_\d{{8}}_\d{{6}}_{_NUMBER}()_\d+_fc",
    rf"^(?:sdrsharp|hdsdr|sdruno)_\d{{8}}_\d{{6}}z?_{_NUMBER}(k?)hz",
    rf"^baseband_{_NUMBER}()hz_",
    rf"\d\d-\d\d-\d\d_{_NUMBER}()hz",
)


def field_key(name: str) -> str:
    """Return "clock" for "Ch1_Clock_Hz", and "inputcenter" for "InputCenter1"."""
    key = re.sub(r"[^a-z0-9]", "", name.lower())
    return key if key in CENTER_FIELDS else re.sub(r"^ch1|(?<=center)1$|hz$", "", key)


def rate_in_name(name: str) -> float | None:
    return _find(_RATES_IN_NAMES, name)


def center_in_name(name: str) -> float | None:
    return _find(_CENTERS_IN_NAMES, name)


def _find(patterns: tuple[str, ...], name: str) -> float | None:
    for pattern in patterns:
        if found := re.search(pattern, name.lower()):
            return round(float(found[1]) * _PREFIXES[found[2]], 3) or None
    return None

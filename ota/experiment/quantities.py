"""Numbers with units, and lists of numbers, as people type them."""

import re
from decimal import Decimal, DecimalException

from ota.experiment.problems import shown

MAX_LIST_LENGTH = 10_000

_HERTZ = {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9, "k": 3, "m": 6, "g": 9}
_HERTZ |= {
    prefix + rate: _HERTZ[prefix + "hz"] for prefix in ("", "k", "m", "g") for rate in ("s/s", "sps", "sa/s")
}
_SECONDS = {"s": 0, "sec": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9, "ps": -12}
_POWERS_OF_TEN: dict[str, dict[str, int]] = {
    **dict.fromkeys(("hz", "khz", "mhz", "ghz"), _HERTZ),
    **dict.fromkeys(("s", "ms", "us", "ns"), _SECONDS),
    "db": {"db": 0},
    "dbc": {"dbc": 0, "db": 0},
    "dbm": {"dbm": 0},
    "dbfs": {"dbfs": 0, "db": 0},
    "ppm": {"ppm": 0, "ppb": -3},
    "percent": {"percent": 0, "%": 0},
    "deg": {"deg": 0, "degrees": 0, "°": 0},
    "degrees": {"deg": 0, "degrees": 0, "°": 0},
    "samples": {"samples": 0},
    "prbs": {"prbs": 0, "prb": 0, "rbs": 0, "rb": 0},
    "bits": {"bits": 0, "bit": 0},
}
_QUANTITY = re.compile(r"([+-]?(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d{1,3})?) ?(\D*)")
_SPAN = re.compile(r"(\d{1,9})(?:(?:-|\.\.|:)(\d{1,9}))?")


def parse_number(text: str, key: str = "") -> int | float:
    """Return the number in text such as "15.36 MHz", in the unit that ends the name `key`.

    Raises ValueError with a sentence for the user.
    """
    plain = " ".join(text[:200].lower().replace("\u2212", "-").replace("_", "").split())
    if re.fullmatch(r"0x[0-9a-f]{1,16}", plain):
        return int(plain, 16)
    match = _QUANTITY.fullmatch(plain)
    if not match or len(text) > 200:
        raise ValueError(f"{shown(text)} is not a number.")
    digits, unit = match.groups()
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", digits):
        raise ValueError(
            f"the comma in {shown(text)} could mark decimals or thousands. Use a point, or none."
        )
    own_unit = key.rpartition("_")[2]
    powers = _POWERS_OF_TEN.get(own_unit, {})
    if unit and unit not in powers:
        wanted = f"a number in {_spelt(own_unit)}" if powers else "a plain number"
        raise ValueError(f"{shown(text)} has a unit that does not fit. Give {wanted}.")
    try:
        value = Decimal(digits.replace(",", ".")).scaleb(powers[unit] - powers[own_unit] if unit else 0)
    except DecimalException:
        raise ValueError(f"{shown(text)} is not a number.") from None
    return int(value) if value == value.to_integral_value() and abs(value) < 2**63 else float(value)


def _spelt(unit: str) -> str:
    return unit.replace("mhz", "MHz").replace("ghz", "GHz").replace("hz", "Hz").replace("db", "dB")


def parse_integers(text: str) -> list[int]:
    """Return the whole numbers in text such as "0-3,8-11", in the order given.

    Raises ValueError with a sentence for the user.
    """
    plain = re.sub("[\u2010-\u2015\u2212]", "-", " ".join(text.split())).strip("[](){} ")
    numbers: list[int] = []
    for item in re.findall(r"[^,; ]+", re.sub(r" ?(-|\.\.|:) ?", r"\1", plain)):
        span = _SPAN.fullmatch(item)
        if not span:
            raise ValueError(f'{shown(text)} is not a list of whole numbers, such as "0-3,8-11".')
        first, last = int(span[1]), int(span[2] or span[1])
        if last < first:
            raise ValueError(f"the range {item} runs backwards. Write {last}-{first}, or list each number.")
        if len(numbers) + last - first >= MAX_LIST_LENGTH:
            raise ValueError(f"{shown(text)} is over the limit of {MAX_LIST_LENGTH:,} numbers.")
        numbers += range(first, last + 1)
    return numbers

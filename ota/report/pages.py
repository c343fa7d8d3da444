"""Self-contained HTML pages. Every string is escaped, so a user's words stay text."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import jinja2

from ota.files import replacing

NOT_MEASURED = "\N{EN DASH}"


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    text_columns: int = 0
    """How many of the first columns are words, set to the left; numbers go to the right."""


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    name: str
    value: str
    remark: str = ""


@dataclass(frozen=True)
class Notice:
    kind: Literal["good", "note", "warning", "error"]
    text: str


@dataclass(frozen=True)
class Panel:
    """A card, which shows whichever of its parts are given."""

    title: str
    caption: str = ""
    notices: Sequence[Notice] = ()
    image: str = ""
    """From `ota.report.style.embed`."""
    table: Table | None = None
    listing: str = ""
    """Preformatted text, folded away."""
    wide: bool = False
    """Takes the page's width and not half of it."""


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str = ""
    description: str = ""
    labels: Sequence[str] = ()
    notices: Sequence[Notice] = ()
    tiles: Sequence[Tile] = ()
    panels: Sequence[Panel] = ()
    footer: str = ""


def write_page(path: Path, page: Page) -> Path:
    html = render("page.html", page=page)
    with replacing(path) as partial:
        partial.write_text(html, encoding="utf-8", errors="replace")
    return path


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


def shown(value: float | None, style: str = ".1f", unit: str = "") -> str:
    """Format a measurement, or a dash where there is none."""
    if value is None or value != value:
        return NOT_MEASURED
    text = format(value, style if style.endswith("d") else f"z{style}")
    return text.replace("-", "\N{MINUS SIGN}") + unit


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("ota.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )

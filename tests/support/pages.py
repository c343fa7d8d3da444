"""The manual's pages, taken apart, and the command line as its help describes it."""

import re
import shlex
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@dataclass
class Command:
    """A line that begins with `ota`."""

    line: str
    arguments: list[str]
    status: int
    """As its comment says, like `# exits 2`."""
    output_file: str | None

    @property
    def flags(self):
        return {word.partition("=")[0] for word in self.arguments if word.startswith("--")}


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    """Return the language, text and first line's number of each fenced block."""
    return [(token.info, token.content, token.map[0] + 2) for token in tokens(page) if token.type == "fence"]


def commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        if not re.match(r"(\$ )?ota ", line):
            continue
        words = shlex.split(line.removeprefix("$ "), comments=True)[1:]
        status = re.search(r"#.*\bexits (\d+)", line)
        words, file = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
        yield Command(line, words, int(status[1]) if status else 0, file)


def links(page):
    """Return the target of each link and picture."""
    inline = [child for token in tokens(page) for child in token.children or ()]
    return [
        each.attrs.get("href") or each.attrs["src"] for each in inline if each.type in ("link_open", "image")
    ]


def anchors(page):
    """Return the anchors that GitHub gives the headings."""
    parsed = tokens(page)
    headings = [parsed[index + 1].content for index, each in enumerate(parsed) if each.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def flags_in_help(cli, *command):
    outcome = cli(*command, "--help")
    assert outcome.status == 0, outcome.err
    listed = re.findall(r"^[│|] [ *]{0,3}((?:--?[\w-]+[ ,]+)+)", outcome.out, re.MULTILINE)
    return set(re.findall(r"--[\w-]+", " ".join(listed)))


def tables(page):
    """Yield each table's heading, and its rows as lists of Markdown cells. The first row is its header."""
    parsed, heading, rows = tokens(page), "", []
    for before, token in pairwise(parsed):
        if before.type == "heading_open":
            heading = token.content
        elif token.type == "tr_open":
            rows.append([])
        elif before.type in ("th_open", "td_open"):
            rows[-1].append(token.content)
        elif token.type == "table_close":
            yield heading, rows
            rows = []

import re

import pytest
from PIL import Image

from tests.support.pages import PAGES, ROOT, anchors, links

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@every_page
def test_links_and_pictures_lead_somewhere(page):
    broken = []
    for link in links(page):
        if re.match(r"https?:", link):
            continue
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
        elif target.suffix == ".png":
            with Image.open(target) as picture:
                picture.verify()
    assert not broken


@every_page
def test_the_paths_that_a_page_names_exist(page):
    pattern = r"(?<![\w/.-])(?:ota|scripts|tests|benchmarks|hw_profiles)/[\w./-]*"
    named = re.findall(pattern, page.read_text(encoding="utf-8"))
    assert not {path for path in named if not list(ROOT.glob(path.rstrip("./") + "*"))}


def test_the_readme_lists_every_page():
    assert not {f"docs/{page.name}" for page in PAGES[1:]} - set(links(ROOT / "README.md"))


def test_every_picture_is_shown():
    shown = {(page.parent / link).resolve() for page in PAGES for link in links(page)}
    assert not {picture for picture in ROOT.glob("docs/img/*") if picture.resolve() not in shown}

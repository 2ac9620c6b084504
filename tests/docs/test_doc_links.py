"""Every link in the docs leads somewhere, and the index names every page."""

import re

import pytest
from doc_pages import pages

from helpers import ROOT

PAGES = [*pages(ROOT), ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]


def local_links(page):
    """Returns each link as its file and its anchor, which may be empty."""
    targets = re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8"))
    parts = (target.partition("#") for target in targets)
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in parts]


def anchors(page):
    """Returns the anchors that GitHub gives the page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_pages_links_lead_to_files_and_headings(page):
    links = local_links(page)
    assert not [link for link in links if not link[0].exists() or (link[1] and link[1] not in anchors(link[0]))]


def test_the_index_names_every_page():
    index = ROOT / "docs/README.md"
    assert {file for file, _ in local_links(index)} | {index} == set(ROOT.glob("docs/**/*.md"))

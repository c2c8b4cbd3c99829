"""A reader who follows a link, or a mention of a page in the code, finds what it names."""

import re

from tests.manual.pages import DOCS, PAGES, ROOT, anchors, links

CODE = ("shared", "probe", "collector", "farend", "benchmarks", "deploy")
BINARY = (".pyc", ".nbi", ".nbc")


def resolves(folder, link):
    name, _, anchor = link.partition("#")
    target = (folder / name).resolve()
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_link_and_anchor_resolves():
    found = [(page, link) for page in PAGES for link in links(page)]
    assert found
    broken = [
        f"{page.relative_to(ROOT)}: {link}"
        for page, link in found
        if not resolves(page.parent, page.name + link if link.startswith("#") else link)
    ]
    assert broken == []


def test_every_page_that_the_code_names_exists():
    files = [file for top in CODE for file in (ROOT / top).rglob("*.*") if file.is_file()]
    found = [
        (file, mention)
        for file in files
        if file.suffix not in BINARY
        for mention in re.findall(r"docs/[\w/-]+\.md(?:#[\w-]+)?", file.read_text("latin-1"))
    ]
    assert found
    assert [(str(file), link) for file, link in found if not resolves(ROOT, link)] == []


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {(DOCS / link.partition("#")[0]).resolve() for link in links(index)}
    missing = set(DOCS.resolve().rglob("*.md")) - listed - {index.resolve()}
    assert not missing, "add a row to docs/README.md"

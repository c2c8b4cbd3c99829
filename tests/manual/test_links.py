"""A reader who follows a link finds what it names."""

from tests.manual.pages import DOCS, PAGES, ROOT, anchors, links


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


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {(DOCS / link.partition("#")[0]).resolve() for link in links(index)}
    missing = set(DOCS.resolve().rglob("*.md")) - listed - {index.resolve()}
    assert not missing, "add a row to docs/README.md"

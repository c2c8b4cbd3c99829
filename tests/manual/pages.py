"""The manual's pages, read as a Markdown renderer reads them."""

import re
from collections import Counter
from functools import cache
from pathlib import Path

from markdown_it import MarkdownIt
from markdown_it.token import Token

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]


@cache
def tokens(page: Path) -> list[Token]:
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def links(page: Path) -> list[str]:
    """Where a page's links and images point, apart from those to other sites."""
    parts = [part for token in tokens(page) for part in token.children or []]
    targets = [part.attrs.get("href") or part.attrs.get("src") for part in parts]
    return [str(target) for target in targets if target and "://" not in str(target)]


def anchors(page: Path) -> set[str]:
    """The anchors of a page's headings, made as GitHub makes them."""
    found, seen = set(), Counter[str]()
    for opening, heading in zip(tokens(page), tokens(page)[1:], strict=False):
        if opening.type == "heading_open":
            text = "".join(part.content for part in heading.children or [])
            anchor = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            found.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
            seen[anchor] += 1
    return found


def blocks(page: Path, language: str) -> list[str]:
    """A page's fenced blocks in one language."""
    return [t.content for t in tokens(page) if t.type == "fence" and t.info == language]

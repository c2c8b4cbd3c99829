"""Someone who searches the troubleshooting page for a message finds it as the code words it."""

import ast
import re

from tests.manual.pages import DOCS, ROOT


def test_each_quoted_message_is_in_the_code():
    texts = "\n".join(
        node.value
        for top in ("shared", "probe", "collector", "farend")
        for file in (ROOT / top).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    page = (DOCS / "how-to" / "troubleshooting.md").read_text("utf-8")
    quoted = re.findall(r"(?:^\| |says |logs )`([^`]+ [^`]+)`", page, re.MULTILINE)
    assert len(quoted) > 20
    assert [part for one in quoted for part in one.split("…") if part not in texts] == []

"""What the manual says of the command line is what the code takes."""

import re

from tests.manual.options import COMMAND, PAGE, current_page, leaves
from tests.manual.pages import PAGES, blocks


def test_the_list_of_options_is_current():
    assert PAGE.read_text(encoding="utf-8") == current_page(), f"run `{COMMAND}`"


def test_each_example_gives_a_command_only_its_own_options():
    taken = {
        name: {flag for one in command.params for flag in one.opts + one.secondary_opts}
        for name, command in leaves()
    }
    examples = [
        (page.name, name, flag)
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", " ").splitlines()
        for name in taken
        for rest in re.findall(rf"\b{name} ([^|#;]*)", line)
        for flag in re.findall(r"(?<!\S)--[\w-]+", rest)
    ]
    assert examples
    assert [one for one in examples if one[2] not in taken[one[1]] | {"--config", "--help"}] == []

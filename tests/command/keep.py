"""`python -m tests.command.keep VERSION` records a release's commands and Python interface."""

import inspect
import json
import sys
from pathlib import Path

import farend
from farend.cli import commands

KEPT = Path(__file__).with_name("kept")


def command_line(command, words=("farend",)):
    """Each command's arguments in order, and its flags, by whether they are required."""
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    options = [one for one in command.params if one not in arguments]
    found = {
        " ".join(words): {
            "arguments": len(arguments),
            "required": sorted(flag for one in options if one.required for flag in one.opts),
            "flags": sorted(flag for one in options for flag in one.opts + one.secondary_opts),
        }
    }
    for name, child in getattr(command, "commands", {}).items():
        found |= command_line(child, (*words, name))
    return found


def interface():
    parameters = inspect.signature(farend.compare).parameters.values()
    return {
        "commands": command_line(commands.build(loaded=commands.COMMANDS)),
        "names": farend.__all__,
        "compare": [str(one.replace(annotation=one.empty)) for one in parameters],
        "report": sorted(farend.Report.model_fields),
    }


if __name__ == "__main__":
    (KEPT / f"{sys.argv[1]}.json").write_text(json.dumps(interface(), indent=1) + "\n")

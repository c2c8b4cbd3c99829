"""Running a command: its settings, its log, and one line for whatever goes wrong."""

import atexit
import gc
import io
import logging
import os
import sys
from typing import NoReturn

import typer

from farend.cli import commands, settings
from farend_shared.errors import FarendError


def main() -> NoReturn:
    """Exit 0 when done, 1 when a threshold is missed or nothing is scored, 2 on bad input."""
    prepare_process()
    try:
        sys.exit(_run(sys.argv[1:]))
    except FarendError as error:
        _refuse(str(error))
    except typer.TyperException as error:
        _refuse(error.format_message())
    except OSError as error:
        _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (typer.Abort, KeyboardInterrupt):
        sys.exit(130)


def prepare_process() -> None:
    _shorten_start_and_exit()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal has bars and arrows.
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    for package in ("farend", "farend_probe", "farend_collector"):
        logging.getLogger(package).setLevel(logging.INFO)


def _shorten_start_and_exit() -> None:
    # Our matrices are tiny: a pool of BLAS threads only costs start-up time and spinning.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage, so full collections wait until they are over.
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, 10 * old)
    atexit.register(gc.freeze)  # Nor need those objects be taken apart one by one at the end.


def _run(arguments: list[str]) -> int:
    config, arguments = settings.take_config(arguments)
    command = commands.build(loaded=arguments[:1])
    settings.name_variables(command)
    defaults = config and settings.read_defaults(
        config, command, lambda: commands.build(loaded=commands.COMMANDS)
    )
    code = command.main(
        arguments or ["--help"],
        "farend",
        standalone_mode=False,
        default_map=defaults,
        help_option_names=["-h", "--help"],
        max_content_width=100,
    )
    return code if isinstance(code, int) else 0


def _refuse(message: str) -> NoReturn:
    print("farend:", " ".join(message.splitlines()), file=sys.stderr)
    sys.exit(2)

"""The `farend` command. `commands.py` lists its parts; each is a module beside it."""

from farend.cli.app import main

__all__ = ["main"]

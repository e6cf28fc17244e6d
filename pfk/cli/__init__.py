"""The `pfk` command."""

from pfk.cli.group import main

__all__ = ["main"]

"""The command line: the only part that knows click."""

from fwerapprox.cli.process import main

__all__ = ["main"]

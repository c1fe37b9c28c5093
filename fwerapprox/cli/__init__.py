"""The command line: the only part that knows click."""

from fwerapprox.cli.process import main, script

__all__ = ["main", "script"]

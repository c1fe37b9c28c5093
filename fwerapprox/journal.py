"""What a job has to say while it works."""

import logging
from contextvars import ContextVar

logger = logging.getLogger("fwerapprox")
logger.addHandler(logging.NullHandler())
# Set by the command line alone: that of a program that imports us may hold its secrets.
command_line: ContextVar[str | None] = ContextVar("command_line", default=None)


def printable(text: str) -> str:
    """Names from users' files must not move the cursor or start a new log line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Journal:
    """Keeps a job's notes and warnings for OUT.log and OUT.json, and logs them as they come."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        self.lines.append(text)
        logger.info(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.lines.append(f"Warning: {text}")
            logger.warning(text)

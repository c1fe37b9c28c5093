"""Progress, notes and warnings, on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fwerapprox.journal import NOTICE, compiling, logger, printable

_BAR_WIDTH = 28
_BAR_SECONDS, _LOG_SECONDS = 0.2, 30.0


class Display(logging.Handler):
    """A bar with an ETA on a terminal, and an occasional plain line in a batch log."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self._quiet, self._terminal = quiet, sys.stderr is not None and sys.stderr.isatty()
        self._stage, self._started, self._shown, self._bar = "", 0.0, 0.0, False

    def emit(self, record: logging.LogRecord) -> None:
        self.clear()
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        self._write(f"{prefix}{printable(record.getMessage())}\n")

    def progress(self, stage: str, done: int, total: int) -> None:
        now = compiling.clock()
        if stage != self._stage:
            self._stage, self._started, self._shown = stage, now, now
        due = now - self._shown >= (_BAR_SECONDS if self._terminal else _LOG_SECONDS)
        if self._quiet or not due or not done:
            return
        self._shown, share = now, min(done / total, 1)
        minutes, seconds = divmod(round((now - self._started) * (1 - share) / share), 60)
        status = f"{share:4.0%}, ETA {minutes}:{seconds:02d}"
        if self._terminal:
            bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
            self._write(f"\r{stage} [{bar}] {status}\x1b[K")
            self._bar = True
        else:
            self._write(f"{stage}: {status}\n")

    def clear(self) -> None:
        if self._bar:
            self._write("\r\x1b[K")
            self._bar = False

    @staticmethod
    def _write(text: str) -> None:
        with suppress(OSError, AttributeError):  # A closed terminal must not cost the job.
            sys.stderr.write(text)
            sys.stderr.flush()


@contextmanager
def displayed(quiet: bool, verbose: bool) -> Iterator[Display]:
    display, level = Display(quiet), logger.level
    logger.addHandler(display)
    logger.setLevel(logging.INFO if verbose else logging.WARNING if quiet else NOTICE)
    try:
        yield display
    finally:
        display.clear()
        logger.removeHandler(display)
        logger.setLevel(level)

"""Output files that appear together and whole, or not at all."""

import os
import secrets
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fwerapprox.errors import DataError, UsageError
from fwerapprox.options import PathLike

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def output_path(out: PathLike, suffix: str) -> Path:
    return Path(os.fspath(out) + suffix)


class Outputs:
    """The files OUT + suffix. They are written aside, and renamed when the block ends well."""

    def __init__(self, out: PathLike, suffixes: Sequence[str], inputs: Iterable[Path]) -> None:
        if os.path.basename(out) in ("", ".", ".."):
            raise UsageError(
                f"--out needs a prefix for the file names, such as {Path(out) / 'gwas'}."
            )
        self.paths = {suffix: output_path(out, suffix) for suffix in suffixes}
        self._folder = Path(out).parent
        self._aside: dict[Path, Path] = {}
        with self._writing():
            sources = [source for source in inputs if os.path.exists(source)]
            for path in self.paths.values():
                if path.is_dir():
                    raise DataError(f"Cannot write {path}: it is a folder. Choose another --out.")
                if path.exists() and any(path.samefile(source) for source in sources):
                    raise UsageError(f"--out would overwrite the input {path}. Choose another.")
            self._folder.mkdir(parents=True, exist_ok=True)
            self.scratch().close()

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        with _uninterrupted(), self._writing():
            try:
                if isinstance(error, OSError):
                    raise error
                if kind is None:
                    for aside, path in self._aside.items():
                        aside.replace(path)
            finally:
                for aside in self._aside:
                    aside.unlink(missing_ok=True)

    def scratch(self) -> BinaryIO:
        """A file with no name, so that not even SIGKILL can leave it behind."""
        return tempfile.TemporaryFile(dir=self._folder)

    @contextmanager
    def create(self, suffix: str) -> Iterator[BinaryIO]:
        aside = self._folder / f".fwerapprox-{secrets.token_hex(6)}.tmp"
        self._aside[aside] = self.paths[suffix]
        with aside.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    def write_text(self, suffix: str, text: str) -> None:
        with self.create(suffix) as file:
            file.write(text.encode(errors="backslashreplace"))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DataError(
                f"Cannot write to {self._folder} (--out): {error.strerror or error}."
            ) from error


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold a request to stop until the renames, which take microseconds, are all done."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    before = {n: signal.signal(n, lambda number, _: held.append(number)) for n in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if held:
            signal.raise_signal(held[0])

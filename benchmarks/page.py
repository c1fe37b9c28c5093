"""Measured tables, and their places in the docs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


@dataclass(frozen=True)
class Page:
    """A page of docs/, in which `<!-- NAME -->` and `<!-- end -->` enclose each table."""

    file: str
    write: bool

    def publish(self, name: str, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [head, ["---"] * len(head), *rows]
        table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
        print(f"\n{name}\n{table}", flush=True)
        if self.write:
            path = DOCS / self.file
            start, end = f"<!-- {name} -->", "<!-- end -->"
            block = f"{start}\n\n{table}\n{end}"
            text, found = re.subn(f"(?s){start}.*?{end}", lambda _: block, path.read_text("utf-8"))
            if found != 1:
                raise LookupError(f"{path} needs one place for {name}, and has {found}.")
            path.write_text(text, "utf-8")

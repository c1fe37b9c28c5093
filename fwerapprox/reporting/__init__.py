"""One self-contained HTML page about a finished result."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from fwerapprox.options import FIGURE_FORMATS, PathLike, require_choice
from fwerapprox.reporting.canvas import rendered
from fwerapprox.reporting.cis import cis_page, draw_cis
from fwerapprox.reporting.figures import draw_figures
from fwerapprox.reporting.page import build_page
from fwerapprox.reporting.points import gather_points
from fwerapprox.results.cis import read_cis
from fwerapprox.results.outputs import Outputs, output_path
from fwerapprox.results.result import is_of_cis, read_result, stored_json
from fwerapprox.results.table import TABLE_JOBS

_READ = (".json", ".parquet")


def report(
    result: PathLike, out: PathLike | None = None, *, figures: str | Sequence[str] = ()
) -> Path:
    """Write OUT.html for the job that had `--out result`, and return its path.

    `figures` may hold "png" and "pdf", to get each figure as OUT.NAME.png or .pdf as well.
    """
    kinds = list(dict.fromkeys([figures] if isinstance(figures, str) else figures))
    for kind in kinds:
        require_choice("figures", kind, FIGURE_FORMATS)
    if Path(result).suffix in _READ and not output_path(result, ".json").exists():
        result = Path(result).with_suffix("")
    if is_of_cis(stored_json(result)[0]):
        drawn, page = draw_cis(result, genes := read_cis(result)), partial(cis_page, genes)
    else:
        summary = read_result(result)
        points = gather_points(result, summary) if summary.job in TABLE_JOBS else None
        drawn, page = draw_figures(summary, points), partial(build_page, summary, points)
    suffixes = [".html", *(f".{name}.{kind}" for name in drawn for kind in kinds)]
    sources = [output_path(result, suffix) for suffix in _READ]
    with Outputs(result if out is None else out, suffixes, sources) as outputs:
        images = {name: rendered(figure, "png") for name, figure in drawn.items()}
        outputs.write_text(".html", page(images))
        for name, figure in drawn.items():
            for kind in kinds:
                with outputs.create(f".{name}.{kind}") as file:
                    file.write(images[name] if kind == "png" else rendered(figure, kind))
    return outputs.paths[".html"]

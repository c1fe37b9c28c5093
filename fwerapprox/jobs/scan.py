"""`scan`: the part of a split run."""

import shutil
from pathlib import Path

from fwerapprox.genotypes.formats.files import input_paths
from fwerapprox.jobs.job import start_job
from fwerapprox.options import (
    DEFAULT_ALPHA,
    DEFAULT_SETTINGS,
    Inputs,
    PathLike,
    Progress,
    Resources,
    Settings,
    require_alpha,
)
from fwerapprox.results.outputs import output_path
from fwerapprox.results.text import describe_part


def scan_part(
    inputs: Inputs,
    out: PathLike,
    *,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = DEFAULT_SETTINGS,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> Path:
    """The work of `run` for some chromosomes. Returns the path of the part, for `combine`."""
    alpha = require_alpha(alpha)
    options = inputs, settings, {"alpha": alpha}
    paths = input_paths(inputs)
    with start_job("scan", out, (".part", ".log"), paths, resources, progress, *options) as job:
        # The part gets a name only once it is whole, so a killed job leaves nothing behind.
        scratch = job.scratch()
        header = job.scan(job.prepare(*job.load(inputs, settings), settings), alpha, scratch)
        scratch.seek(0)
        with job.outputs.create(".part") as file:
            shutil.copyfileobj(scratch, file, 1 << 20)
        job.write_log(describe_part(header))
    return output_path(out, ".part")

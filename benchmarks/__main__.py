"""Run the benchmarks, and print their tables."""

from pathlib import Path

import click

from benchmarks import formats, limits, mixed, scale, speed, traits
from benchmarks.measure import Bench
from benchmarks.page import Page

BENCHMARKS = {
    "machine": limits.machine,
    "plink2": speed.against_plink2,
    "dosages": formats.dosages,
    "many-dosages": formats.many_dosages,
    "gemma": mixed.against_gemma,
    "sparse": mixed.sparse,
    "traits": traits.many_traits,
    "permutation": speed.against_permutation,
    "scaffolds": speed.scaffolds,
    "small": speed.small_jobs,
    "solving": limits.solving,
    "stages": limits.stages,
    "growth": scale.growth,
    "biobank": scale.biobank,
    "reading": scale.reading,
}


@click.command()
@click.option("--only", type=click.Choice(list(BENCHMARKS)), multiple=True, help="Repeatable.")
@click.option("--runs", type=click.IntRange(1), default=5, help="Timed runs of each command.")
@click.option("--folder", type=Path, default="build/bench", help="For 32 GB of generated data.")
@click.option("--write-docs", is_flag=True, help="Rewrite the tables of docs/performance.md.")
def main(only: tuple[str, ...], runs: int, folder: Path, write_docs: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in only or BENCHMARKS:
        BENCHMARKS[name](Bench(folder.resolve(), runs), Page("performance.md", write_docs))


main()

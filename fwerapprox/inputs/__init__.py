"""Tables, PLINK filesets and results files, and the join that makes a study."""

from fwerapprox.inputs.chromosomes import (
    Chromosome,
    Karyotype,
    chromosome_key,
    chromosome_sort_key,
    expand_chromosomes,
)
from fwerapprox.inputs.fileset import BED_HEADER, Fileset
from fwerapprox.inputs.study import Study, input_paths, load_study

__all__ = [
    "BED_HEADER",
    "Chromosome",
    "Fileset",
    "Karyotype",
    "Study",
    "chromosome_key",
    "chromosome_sort_key",
    "expand_chromosomes",
    "input_paths",
    "load_study",
]

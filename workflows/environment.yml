# From the clone: conda env create -f workflows/environment.yml
name: fwerapprox
channels:
  - conda-forge
  - bioconda
dependencies:
  - python>=3.11
  - click>=8.2
  - matplotlib-base>=3.9
  - numba>=0.61
  - numpy>=2.0
  - pyarrow>=17
  - scipy>=1.13
  - threadpoolctl>=3.5
  - snakemake-minimal>=9
  - snakemake-executor-plugin-slurm
  - pip
  - pip:
      - ..  # this clone, with the libraries that read genotypes

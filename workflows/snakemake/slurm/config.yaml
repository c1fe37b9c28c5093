# A Snakemake profile: --profile workflows/snakemake/slurm
# It needs snakemake-executor-plugin-slurm.
executor: slurm
jobs: 50
latency-wait: 60
rerun-incomplete: true
default-resources:
  runtime: 240  # minutes
  # slurm_account: ...
  # slurm_partition: ...

#!/usr/bin/env bash
#SBATCH --job-name=fwerapprox-combine
#SBATCH --mem=2048
#SBATCH --time=0:30:00
# Usage: sbatch combine.sbatch OUT 21,22,X
set -euo pipefail

IFS=, read -ra names <<<"$2"
parts=()
for chrom in "${names[@]}"; do
    parts+=("$1.parts/$chrom.part")
done
fwerapprox combine --chr "$2" --out "$1" --memory "${SLURM_MEM_PER_NODE:-2048}" -- "${parts[@]}"
fwerapprox report -- "$1"

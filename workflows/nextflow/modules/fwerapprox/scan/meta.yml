name: fwerapprox_scan
description: Score statistics and correlations of one chromosome
keywords: [gwas, multiple testing, plink]
tools:
  - fwerapprox: { description: Significance thresholds for GWAS, licence: [MIT] }
input:
  - meta: { type: map, description: "The analysis, such as [id: 'ldl']" }
  - chrom: { type: string, description: "The chromosome" }
  - bed: { type: file, description: "PLINK genotypes" }
  - bim: { type: file, description: "Their variants" }
  - fam: { type: file, description: "Their samples" }
  - pheno: { type: file, description: "The phenotype table, or []" }
  - covar: { type: file, description: "The covariate table, or []" }
output:
  - part: { type: file, description: "The part, for combine", pattern: "*.part" }
  - log: { type: file, description: "The log", pattern: "*.log" }
  - versions: { type: file, description: "The tool's version", pattern: "versions.yml" }

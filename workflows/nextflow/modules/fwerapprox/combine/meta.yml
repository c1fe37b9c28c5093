name: fwerapprox_combine
description: The threshold and adjusted p-values, from all parts
keywords: [gwas, multiple testing, plink]
tools:
  - fwerapprox: { description: Significance thresholds for GWAS, licence: [MIT] }
input:
  - meta: { type: map, description: "The analysis, such as [id: 'ldl']" }
  - parts: { type: file, description: "The parts" }
  - chromosomes: { type: string, description: "What they must cover, such as 1-22" }
output:
  - json: { type: file, description: "The threshold and its summary", pattern: "*.json" }
  - parquet: { type: file, description: "Adjusted p-values", pattern: "*.parquet" }
  - log: { type: file, description: "The log", pattern: "*.log" }
  - versions: { type: file, description: "The tool's version", pattern: "versions.yml" }

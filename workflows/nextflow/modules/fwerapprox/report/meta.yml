name: fwerapprox_report
description: One page of figures for a result
keywords: [gwas, multiple testing, plink]
tools:
  - fwerapprox: { description: Significance thresholds for GWAS, licence: [MIT] }
input:
  - meta: { type: map, description: "The analysis, such as [id: 'ldl']" }
  - json: { type: file, description: "From combine" }
  - parquet: { type: file, description: "From combine" }
output:
  - html: { type: file, description: "The report", pattern: "*.html" }
  - versions: { type: file, description: "The tool's version", pattern: "versions.yml" }

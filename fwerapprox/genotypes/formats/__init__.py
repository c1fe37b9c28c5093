"""One small class for each file format, behind `inputs.genotype_files.GenotypeFile`."""

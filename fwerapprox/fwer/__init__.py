"""From correlations to the familywise error rate. Nothing here knows of files or genotypes."""

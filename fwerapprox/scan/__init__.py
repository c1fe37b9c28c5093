"""Streams genotypes, a tile of variants at a time, into scores, correlations and curves."""

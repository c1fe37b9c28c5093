"""Families, the null model and calibrated p-values. Nothing here knows of files."""

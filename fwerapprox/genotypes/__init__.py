"""Genotypes: a reader for each format, and tiles of calls or dosages with their kernels.

No other package knows how genotypes are laid out in a file or in memory.
"""

"""The toolkit of the hot loops: numba's settings, vector types and vector functions."""

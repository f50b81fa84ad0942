"""Scans on CPU cores, compiled by Numba and run without the GIL."""

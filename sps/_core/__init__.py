"""Cython kernels: arrays in, arrays out, no GIL."""

"""Resampling, intervals and bands, on NumPy arrays."""

"""Estimates with honest errors, scaling fits, log Z, and comparisons."""

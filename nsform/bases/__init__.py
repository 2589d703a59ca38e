"""Orthonormal multiscale bases, each a list of two-scale steps."""

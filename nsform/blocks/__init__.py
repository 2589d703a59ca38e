"""Sparse blocks: tiles and stencils to compute with, and their packed storage to apply."""

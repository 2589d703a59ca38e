"""Constructors: a dense, sparse or Toeplitz matrix or a callback in, a checked non-standard form out."""

"""Derivatives, fractional calculus, convolutions and symbols as forms, with no matrix ever formed."""

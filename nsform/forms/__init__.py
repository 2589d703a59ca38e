"""The two forms: their apply, cuts, conversion and products, and their face to scipy."""

"""Benchmarks of nsform beside the FFT and other libraries: ``python -m pytest benchmarks``."""

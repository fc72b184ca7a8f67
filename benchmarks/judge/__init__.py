"""Compares searches on generated problems. Run `python -m benchmarks.judge --help`."""

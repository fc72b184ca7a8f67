"""Extrapolation to zero noise from runs with the noise amplified."""

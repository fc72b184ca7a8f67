"""Plans for a known state: its covariances, and least squares."""

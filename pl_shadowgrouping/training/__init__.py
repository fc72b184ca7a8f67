"""Where to go next? The search, its sampler of slopes, its budget and the Clifford model."""

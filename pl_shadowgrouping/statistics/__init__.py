"""How sure are we? The linear estimator and its bounds; docs/guarantees.md has the proofs."""

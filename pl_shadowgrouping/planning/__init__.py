"""Which circuits? The settings, their shots and the weights of the estimator."""

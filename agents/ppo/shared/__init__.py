"""One network that all deployments share, on features in physical units. Only `learner` loads torch."""

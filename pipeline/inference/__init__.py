"""From a fitted model to variances, tests and tables."""

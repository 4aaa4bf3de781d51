"""The covariance matrix of some estimates, of each type."""

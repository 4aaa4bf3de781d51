"""Covariances, tests and diagnostics, computed from a fit's record."""

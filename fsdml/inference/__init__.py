"""Tests, intervals and derived estimates, computed from a fit's record."""

"""Orthogonal scores, one family to a file."""

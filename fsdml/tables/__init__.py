"""Summaries and regression tables."""

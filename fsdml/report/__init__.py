"""Regression tables and plots."""

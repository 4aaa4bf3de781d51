"""Figures of results. matplotlib is optional, and is imported on first use."""

"""Checks of a fit, and the notes that say when not to trust it."""

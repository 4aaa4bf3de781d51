"""Refit basis learners without each cluster in turn, by updating the full-sample fit."""

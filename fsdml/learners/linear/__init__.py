"""Bases, Gram matrices and penalties, for the learners that are linear in a basis."""

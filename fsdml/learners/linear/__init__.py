"""Bases, Gram matrices and penalties, for the learners that are linear in a basis.

A `Basis` defines terms, and `Terms` evaluates them on some controls. A `System` joins them with the
targets and weights, and gives their Gram matrix. Tuning turns that into a `Rule`: the terms in use
and their penalties. docs/methods/default-learner.md has the equations.

Data here are laid out as (variables, rows), so that each variable is contiguous, unless a docstring
says otherwise. Targets, forced columns and fitted values are (rows, variables).
"""

"""Absorb fixed effects from columns, without dummies."""

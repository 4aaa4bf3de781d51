"""Leave-one-cluster-out estimates ("deletions"), by refitting or by updating the full-sample fit.

Start at replicates.py, which asks the score for a shortcut, checks it (spot_check.py) and refits
what is left. Shortcuts are built from shortcuts.py for least squares, and from taylor.py for other
scores. Both rest on downdate.py. A "group" is the set of rows that one deletion removes: usually a
cluster. The formulas are under "Fast deletions" in docs/methods/adaptive-covariance.md.
"""

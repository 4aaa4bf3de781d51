"""Leave-one-cluster-out estimates, by refitting or by updating the full-sample fit."""

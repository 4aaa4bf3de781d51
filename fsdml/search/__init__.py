"""The forward search for terms that the default learner's dictionary misses."""

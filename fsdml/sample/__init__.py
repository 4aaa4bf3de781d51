"""The arrays, codes and folds of the estimation sample, and how its rows depend on each other."""

"""Give a user's scikit-learn estimator its inputs, weights, seeds and cluster folds."""

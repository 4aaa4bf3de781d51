"""The one GMM engine. It knows nothing of formulas, learners or clusters."""

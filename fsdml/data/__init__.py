"""From a formula and a data frame to the estimation sample and its arrays."""

"""Read a data frame's columns of any type as numbers, labels or periods."""

"""The kinds of dependence that `cluster=` can name, one to a file."""

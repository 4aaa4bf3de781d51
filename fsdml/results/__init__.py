"""The results object, the analyses that are derived from it, and its file format."""

"""The results object, its summary and its file format."""

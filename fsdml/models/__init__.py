"""The models: the only code that knows every stage."""

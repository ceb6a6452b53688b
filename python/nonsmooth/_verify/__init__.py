"""The published tables, and their comparison with this library's results."""

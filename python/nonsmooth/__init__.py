"""Minimize functions with kinks."""

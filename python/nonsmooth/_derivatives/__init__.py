"""Derivatives that the user does not give: finite differences, noise estimation and autodiff."""

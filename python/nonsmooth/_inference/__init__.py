"""Standard errors of the fits."""

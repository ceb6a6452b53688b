"""What a run returns: the certificate, primal recovery and plots."""

from .result import Record, Result

# Pickles name the classes here, so they must stay.
__all__ = ["Record", "Result"]

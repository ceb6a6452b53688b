"""Where the pickles of release 1.0.0 look for `Status`."""

from ._core.status import Status

__all__ = ["Status"]

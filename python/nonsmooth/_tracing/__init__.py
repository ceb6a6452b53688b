"""Tracing of plain NumPy code: a tape of its operations, and exact derivatives from that."""

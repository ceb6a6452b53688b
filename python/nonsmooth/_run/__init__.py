"""A run: its loop, its checkpoints and its warm start."""

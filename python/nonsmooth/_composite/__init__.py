"""The composite method, whose model keeps a trace's convex kinks. It needs the extra `sparse`."""

"""BF-DE seen from Python: the model that the kernels read, and the islands."""

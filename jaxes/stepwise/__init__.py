"""A run whose trials are handed out from Python."""

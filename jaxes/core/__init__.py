"""The strategy protocol, stop criteria and results."""

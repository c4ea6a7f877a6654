"""The drivers, which run a strategy on an objective."""

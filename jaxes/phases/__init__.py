"""The searches that `auto` runs beside CMA-ES, and their scheduler."""

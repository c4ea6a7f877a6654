"""What `auto` runs where an evaluation has residuals or a gradient: descents, and CMA-ES where they fail."""

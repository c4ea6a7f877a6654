"""Points and results as tables: their columns, their headings and their display."""

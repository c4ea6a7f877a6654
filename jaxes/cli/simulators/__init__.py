"""The files that a program is given, and the numbers that it gives by name."""

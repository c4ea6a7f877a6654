"""Evaluation on other processes and on executors."""

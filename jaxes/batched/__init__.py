"""Compiled runs: blocks of runs, devices, MPI and the simulated cluster."""

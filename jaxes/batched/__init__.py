"""Compiled runs: the loop, blocks of runs, devices, MPI and the simulated cluster."""

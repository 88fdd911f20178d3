"""Runs on this machine: supervised processes, simulations and sweeps."""

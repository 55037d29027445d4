"""Builds each kind of model with its integrator. `choose.py` does so for a regression."""

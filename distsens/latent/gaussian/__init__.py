"""The exact integrators of Gaussian rows."""

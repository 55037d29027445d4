"""Quantities of a run's draws, with their intervals and their verdicts on the priors."""

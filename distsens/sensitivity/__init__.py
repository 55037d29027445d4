"""How the posterior moves with the priors."""

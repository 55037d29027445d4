"""A finished fit with its unit effects, and under other priors."""

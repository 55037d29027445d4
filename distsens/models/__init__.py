"""What a model is, with its default priors."""

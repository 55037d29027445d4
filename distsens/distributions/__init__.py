"""The families of responses, and the priors of parameters."""

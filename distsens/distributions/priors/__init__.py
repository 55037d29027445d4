"""Prior distributions, with their scores and Fisher information."""

"""Monte Carlo errors, the evidence and the checks behind the verdict."""

"""Two equations with correlated errors: instrumental variables."""

"""The columns that a formula's terms make, and the checks on them."""

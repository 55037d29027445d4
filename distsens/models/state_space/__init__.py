"""State-space models for one series."""

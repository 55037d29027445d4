"""A run's sensitivities as tables."""

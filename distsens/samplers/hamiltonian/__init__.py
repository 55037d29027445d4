"""Hamiltonian chains."""

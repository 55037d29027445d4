"""The whitened Hamiltonian chain, which moves in coordinates where the whole posterior is nearly standard normal."""

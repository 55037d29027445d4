"""Ways to integrate effects out: exactly, by quadrature, or by a sparse normal approximation."""

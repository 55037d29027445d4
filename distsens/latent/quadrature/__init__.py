"""Integrates out the effects of independent units, by adaptive quadrature."""

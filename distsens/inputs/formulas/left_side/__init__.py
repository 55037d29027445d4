"""Reads a formula's responses, and what goes with them."""

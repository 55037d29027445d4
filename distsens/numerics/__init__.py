"""Compilation, random streams and small-matrix algebra."""

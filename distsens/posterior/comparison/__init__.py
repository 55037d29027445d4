"""Compares models, by how well they predict rows that were left out and by their evidence."""

"""Compilation, random streams, small-matrix algebra, optimisers and summaries of draws."""

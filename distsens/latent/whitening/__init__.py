"""Coordinates in which a regression's effects are nearly standard normal, whatever their covariances are.

A normal approximation to the likelihood is eliminated block by block, the finest term first. Standard normals are
mapped back in the opposite order. The approximation only shapes the coordinates: the density stays the model's.
"""

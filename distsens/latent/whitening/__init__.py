"""Coordinates in which a regression's effects are nearly standard normal, whatever their covariances are.

A normal stand-in for the likelihood is eliminated block by block, the term with most units first. Standard normals
are mapped back in the opposite order. The stand-in only shapes the coordinates: the density stays the model's.
"""

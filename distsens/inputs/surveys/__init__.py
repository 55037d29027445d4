"""Turns the export of a choice study into the long table that the model reads."""

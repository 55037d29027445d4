"""Checks that any draws can be put to, and the verdict that checks add up to."""

"""Drives, stores, loads and migrates a run."""

"""Runs tasks, in process or on Ray actors."""

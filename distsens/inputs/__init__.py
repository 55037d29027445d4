"""From a job and a table to a design."""

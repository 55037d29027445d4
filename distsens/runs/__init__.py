"""A run from its job to its folder: the driver, resuming, and grids of jobs."""

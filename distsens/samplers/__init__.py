"""The samplers. `choose.py` lists them, and `sample.py` runs and cross-checks those that a job gets."""

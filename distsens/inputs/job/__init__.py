"""The job: what to fit, and how."""

"""Arrow schemas, the run folder and `Result`."""

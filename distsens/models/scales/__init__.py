"""What least squares says of a design: its scales, its default priors and well-scaled coordinates."""

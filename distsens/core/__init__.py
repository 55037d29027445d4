"""What every model and every algorithm shares."""

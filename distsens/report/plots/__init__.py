"""The plots. Each takes a result and a figure to draw on, and gives its axes."""

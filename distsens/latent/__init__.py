"""Ways to integrate, whiten and redraw the random effects."""

"""Questions that are put to a fitted choice model: shares, trade-offs, and how well it predicts."""

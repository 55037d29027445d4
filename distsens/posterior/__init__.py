"""Questions that are put to a fit."""

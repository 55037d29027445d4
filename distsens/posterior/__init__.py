"""Questions that are put to a finished fit."""

"""Families that are made from another: with extra zeros, censored, truncated, or with another link."""

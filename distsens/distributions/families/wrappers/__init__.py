"""Families that are made from another: with extra zeros, or censored."""

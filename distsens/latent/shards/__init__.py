"""Scales, and sums over units, for data in shards."""

"""What a run on sharded data stores, and how it finds its rows again."""

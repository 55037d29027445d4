"""The evidence, and the checks that belong to one sampler."""

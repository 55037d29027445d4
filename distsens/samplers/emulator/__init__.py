"""Learns a costly collapsed density from a few hundred passes over the rows, and checks what it learned."""

"""The whitened chain on shards, for models whose units cannot be integrated out.

A sweep has two parts. On the workers, every unit by which the rows were dealt makes a transition of its own. In the
driver, the population and the other terms' effects follow one trajectory together, each step of which is a wave. Both
hold the other's whitened coordinates fixed, and those are nearly independent, so little is lost by taking turns.
"""

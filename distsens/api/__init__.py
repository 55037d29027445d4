"""The Python functions. `distsens/__init__.py` lists those that are public."""

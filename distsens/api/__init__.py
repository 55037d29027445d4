"""The public functions, which `distsens/__init__.py` lists, and in `cli/` the commands that call them."""

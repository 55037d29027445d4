"""The chain for a choice model whose households come from a mixture of normals."""

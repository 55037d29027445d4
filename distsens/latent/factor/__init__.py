"""The weighted block Cholesky factor, by which normal effects are eliminated."""

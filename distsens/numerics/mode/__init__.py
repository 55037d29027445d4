"""The posterior mode: sparse Hessians, their Cholesky factors and the trust-region search."""

"""A collapsed Gibbs sampler for Gaussian rows with large crossed terms, which works on their sparse totals."""

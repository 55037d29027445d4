"""What users report from a fit: effects, means, predictions, shares of variance, and whether the model suits."""

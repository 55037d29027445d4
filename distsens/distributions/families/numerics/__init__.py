"""Links, tail probabilities and differences that keep their digits, which several families share."""

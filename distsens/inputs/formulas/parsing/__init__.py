"""From the text of a formula to its syntax tree, which is never evaluated as code."""

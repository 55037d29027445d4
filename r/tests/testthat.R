library(testthat)
library(distsens)

# A check must not set up a Python of its own, which would download and install hundreds of megabytes.
if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) test_check("distsens")

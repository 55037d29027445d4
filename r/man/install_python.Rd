\name{install_python}
\alias{install_python}
\title{Set up Python for distsens}
\description{
  Installs the Python package, which comes with this one, and what it needs from PyPI into a virtual environment.
  The first fit does this by itself, unless Python is running already or has been chosen by
  \code{RETICULATE_PYTHON}, \code{RETICULATE_PYTHON_ENV}, \code{VIRTUAL_ENV} or \code{reticulate::use_python}.
}
\usage{
install_python(envname = "r-distsens", python = NULL)
}
\arguments{
  \item{envname}{The name or the path of the virtual environment.}
  \item{python}{The Python to make it from. By default it is the first on the path that is 3.11 or later.}
}
\value{The path of the environment's Python, invisibly.}

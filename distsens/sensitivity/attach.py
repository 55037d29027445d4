"""Finds, among named columns of draws, what each stated prior stands on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from distsens.distributions.parameters import Block, Covariance, Layout, Precision, Scalar, Vector, in_support
from distsens.distributions.priors.centred import subject_values
from distsens.distributions.priors.covariances.lkj import LKJ, Correlations
from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.job import stated
from distsens.inputs.job.priors import LKJSpec, PriorSpec
from distsens.sensitivity.subjects import Subject


@dataclass(frozen=True)
class Attached:
    block: Block
    subject: Subject
    entries: dict[str, str]  # its columns, by their indices

    @property
    def columns(self) -> list[str]:
        return list(self.entries.values())


def members(name: str, columns: Mapping[str, np.ndarray]) -> dict[str, str]:
    """The columns of a vector or matrix by their indices: `beta` has beta.1, beta[1] and beta.1.2."""
    entries = {}
    for column in columns:
        if column.startswith(name + "[") and column.endswith("]"):
            entries[column[len(name) + 1 : -1]] = column
        elif column.startswith(name + ".") and re.fullmatch(r"\d+(\.\d+)*", index := column[len(name) + 1 :]):
            entries[index.replace(".", ",")] = column
    return entries


def attach(given: stated.Stated, columns: Mapping[str, np.ndarray], layout: Layout | None = None) -> list[Attached]:
    """Our own runs have a `layout`. In other programs' draws, the names of the columns say what belongs together."""
    blocks = {block.name: block for block in layout.blocks} if layout else {}
    named = {} if layout else {key: column for key in given if (column := _column(key, columns))}
    attached = []
    for key, spec in given.items():
        if layout:
            block, values, entries = _laid_out(blocks.get(key) or Scalar(key, "positive"), spec, columns)
        else:
            block, values, entries = _by_names(key, spec, named, columns)
        if not in_support(block, values):
            row = next(row for row, value in enumerate(values) if not in_support(block, value))
            shown = (
                "not positive definite" if values.ndim > 2 else np.array2string(values[row], precision=4, threshold=8)
            )
            raise InputError(
                f'Draw {row + 1} of {quoted(key)} is {shown}, outside the support of dist = "{spec.dist}". State the '
                "prior that the model had, on the column that it stood on. If the draws were rounded, save more digits."
            )
        if np.ptp(values, axis=0).max() == 0:
            raise InputError(f"{quoted(key)} is the same in every draw, so it has no prior. Remove it from [priors].")
        prior = prior_on(block, given, values)
        if origin := getattr(spec, "at", None):
            if not (slopes := _entries(blocks["coef"]) if "coef" in blocks else members("coef", columns)):
                raise InputError(f"[priors] {key}.at needs draws of coef, and there are none. Remove that key.")
            prior = stated.at_columns(prior, origin, tuple(slopes))
            coef = np.column_stack([columns[column] for column in slopes.values()])
            values = subject_values(prior, key, {key: values, "coef": coef})
        attached.append(Attached(block, Subject(key, block.terms, prior, values), entries))
    return attached


def prior_on(block: Block, given: stated.Stated, values: np.ndarray) -> Any:
    """Draws of a correlation matrix may have an LKJ prior with no sds."""
    spec = given.get(block.name)
    if isinstance(spec, LKJSpec) and spec.sd is None and len(block.terms) > 1 and _is_correlation(values):
        return LKJ(Correlations(spec.eta, len(block.terms)), None)
    return stated.prior_for(block, given)


def _laid_out(
    block: Block, spec: PriorSpec, columns: Mapping[str, np.ndarray]
) -> tuple[Block, np.ndarray, dict[str, str]]:
    if type(block) in (Scalar, Vector):
        block = replace(block, support=_support(spec))
    return block, block.read(np.column_stack([columns[column] for column in block.columns])), _entries(block)


def _entries(block: Block) -> dict[str, str]:
    indices = list(block.terms) or [""]
    if isinstance(block, Covariance):
        indices = [f"{a},{b}".replace(", ", ",") for a, b in combinations_with_replacement(block.terms, 2)]
    return dict(zip(indices, block.columns, strict=True))


def _support(spec: PriorSpec) -> Any:
    return stated.ELEMENTWISE[spec.dist].support if spec.dist in stated.ELEMENTWISE else "real"


def _by_names(
    key: str, spec: PriorSpec, named: dict[str, str], columns: Mapping[str, np.ndarray]
) -> tuple[Block, np.ndarray, dict[str, str]]:
    """`named` are the priors that stand on one column. Such an entry is left out of its vector's prior."""
    entries = {index: column for index, column in members(key, columns).items() if column not in named.values()}
    support = _support(spec)
    block: Block
    if (spec.dist in stated.ON_MATRICES or (spec.dist, key) == ("flat", "cov")) and (entries or key in named):
        entries = {index.replace(", ", ","): column for index, column in entries.items()} or {"1,1": named[key]}
        block, values = _matrix(key, spec, entries, columns)
    elif key in named:
        block, values, entries = Scalar(key, support), columns[named[key]], {"": named[key]}
    elif entries:
        block, values = (
            Vector(key, tuple(entries), support),
            np.column_stack([columns[column] for column in entries.values()]),
        )
    elif key.endswith("precision") and (sigma := Precision(key).columns[0]) in columns:
        block, values, entries = Precision(key), columns[sigma] ** -2.0, {"": sigma}
    else:
        names = dict.fromkeys(re.split(r"\[|\.\d", column)[0] for column in columns)
        raise InputError(f"[priors] {quoted(key)} is not in the draws. {suggestion(key, names)}")
    return block, values, entries


def _column(key: str, columns: Mapping[str, np.ndarray]) -> str | None:
    """beta[1] and beta.1 are one name."""
    dotted = re.sub(r"[\[,] ?", ".", key).removesuffix("]")
    name, _, index = key.partition(".")
    return next(
        (spelling for spelling in (key, dotted, f"{name}[{index.replace('.', ',')}]") if spelling in columns), None
    )


def _is_correlation(matrices: np.ndarray) -> bool:
    return matrices.ndim == 3 and np.allclose(np.diagonal(matrices, axis1=1, axis2=2), 1, atol=1e-3)


def _matrix(
    key: str, spec: PriorSpec, pairs: dict[str, str], columns: Mapping[str, np.ndarray]
) -> tuple[Covariance, np.ndarray]:
    """From all entries or one triangle. A full matrix with zeros above its diagonal is a Cholesky factor."""
    terms = tuple(
        index[: len(index) // 2] for index in pairs if index == f"{index[: len(index) // 2]},{index[: len(index) // 2]}"
    )
    try:
        names = [[pairs.get(f"{a},{b}") or pairs[f"{b},{a}"] for b in terms] for a in terms]
    except KeyError:
        names = []
    if not names or len(pairs) not in (len(terms) ** 2, len(terms) * (len(terms) + 1) // 2):
        raise InputError(f'dist = "{spec.dist}" is for a square matrix, which {quoted(key)} is not. Choose another.')
    matrices = np.moveaxis(np.array([[columns[name] for name in row] for row in names]), -1, 0)
    if len(terms) > 1 and not np.triu(matrices, 1).any():
        if spec.dist != "lkj":
            raise InputError(
                f"{quoted(key)} is a Cholesky factor. Save the matrix itself, and state the prior on that."
            )
        matrices = matrices @ matrices.mT
    return Covariance(key, terms), matrices

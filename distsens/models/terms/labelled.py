"""Unit terms with the same label, as in (1 | p | unit), whose effects have one covariance, `cov_p`, across formulas."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from distsens.distributions.parameters import Covariance, Values
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.errors import InputError, quoted
from distsens.inputs.design import Design
from distsens.inputs.job import stated
from distsens.models.scales.defaults import SD_DF
from distsens.models.terms.base import MEAN, TermSpec
from distsens.models.terms.further import FurtherTerm
from distsens.models.terms.units import UnitTerm


class Part(NamedTuple):
    """One unit term of one formula."""

    key: str
    source: int
    block: Covariance
    effects: tuple[str, ...]
    label: str


def with_shared_covariances(terms: list[TermSpec], design: Design, given: stated.Stated) -> list[TermSpec]:
    terms = [_merged(spec, spec.term, design, given) if isinstance(spec.term, UnitTerm) else spec for spec in terms]
    names = [block.name for spec in terms for block in spec.term.blocks]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"Two covariances would be called {quoted(repeated[0])}. Give each grouping a label of its own, which is "
            "not a grouping's name, and write the terms that share a label side by side."
        )
    return terms


def _merged(spec: TermSpec, term: UnitTerm, design: Design, given: stated.Stated) -> TermSpec:
    by_name: dict[str, list[Part]] = {}
    keys = term.keys if isinstance(term, FurtherTerm) else (MEAN,) * len(term.sources)
    for key, source, block in zip(keys, term.sources, term.blocks, strict=True):
        label = (design.further[key] if key else design).groupings[source].label
        part = Part(key, source, block, term.group.terms[term.spans[block.name]], label)
        by_name.setdefault(f"cov_{label}" if label else block.name, []).append(part)
    parts = [part for some in by_name.values() for part in some]
    if not any(part.label for part in parts):
        return spec
    effects = tuple(effect for part in parts for effect in part.effects)
    if len(set(effects)) < len(effects):
        raise InputError(f"An effect of {quoted(term.group.name)} is in two unit terms of one formula. Remove one.")
    blocks, priors, defaults = [], {}, {}
    for name, some in by_name.items():
        defaults[name] = _side_by_side([spec.defaults[part.block.name] for part in some])
        if some[0].label:
            blocks.append(Covariance(name, tuple(effect for part in some for effect in part.effects)))
            priors[name] = stated.prior_for(blocks[-1], given, defaults[name], name if name in given else "cov")
        else:
            blocks.append(some[0].block)
            priors[name] = spec.priors[name]

    def merged(guess: Values) -> Values:
        whole = spec.guesses[0] | guess
        return {name: scipy.linalg.block_diag(*(whole[p.block.name] for p in some)) for name, some in by_name.items()}

    group = term.group._replace(terms=effects + term.group.terms[term.width :])
    term = replace(term, group=group, blocks=tuple(blocks), sources=tuple(part.source for part in parts))
    if isinstance(term, FurtherTerm):
        term = replace(term, keys=tuple(part.key for part in parts), widths=tuple(len(part.effects) for part in parts))
    typical = {name: np.asarray(prior.typical) / 4 for name, prior in priors.items() if prior.proper}
    shared_keys = {f"{part.key}_cov" if part.key and not part.label else "cov" for part in parts}
    return replace(
        spec,
        term=term,
        grouping=term.grouping(design),
        priors=priors,
        defaults=defaults,
        guesses=[*map(merged, spec.guesses), merged({}) | typical],
        shared_keys=tuple(sorted(shared_keys)),
        explaining=list(map(merged, spec.explaining)),
        absorbed={name: max(spec.absorbed[part.block.name] for part in some) for name, some in by_name.items()},
    )


def _side_by_side(defaults: list[Any]) -> Any:
    """Each sd keeps the default prior that it had, and all the correlations are uniform."""
    if len(defaults) == 1:
        return defaults[0]
    scales = [prior.scales if isinstance(prior, LKJT) else np.diag(prior.scale) for prior in defaults]
    centring = scipy.linalg.block_diag(*(getattr(prior, "centring", 1.0) for prior in defaults))
    return LKJT(np.float64(SD_DF), np.concatenate(scales), centring)

"""A result in HTML. The templates escape every value."""

from typing import Any

import jinja2

from distsens.errors import plain_text
from distsens.posterior.questions.estimates import derived_rows, parameter_rows, pooled_rows, spread_rows
from distsens.report import words
from distsens.report.terminal import judged
from distsens.runs.results.result import Run, has_independent_draws, made_elsewhere

SIGNATURE = '<meta name="generator" content="distsens">'


def rendered(template: str, result: Run, width: float, **more: Any) -> str:
    result = judged(result)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("distsens.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: plain_text(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    rows = parameter_rows(result, width) + derived_rows(result, width)
    ranked = [] if result.verdict == "failed" else words.ranked_priors(result)
    ranked = [entry for entry in ranked if entry[0] != "data_dominate"]
    shared = {"result": result, "info": result.info, "words": words, "rows": rows, "ranked": ranked}
    shared |= {"chained": not has_independent_draws(result), "made_elsewhere": made_elsewhere(result)}
    shared |= {"spreads": spread_rows(result, width), "pooled": pooled_rows(result, width), "width": width}
    return environment.get_template(template).render(shared | more)

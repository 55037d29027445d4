"""A methods paragraph, written from a run's own record."""

import math
from typing import Any

import pyarrow as pa

from distsens.inputs.job.reader import read_job
from distsens.inputs.job.settings import FIXED
from distsens.posterior.questions.estimates import group_sizes
from distsens.report import words
from distsens.report.alternatives import sentence
from distsens.report.paper_table import term_label
from distsens.runs.estimates.spreads import RESIDUAL
from distsens.runs.results.layout import layout_of
from distsens.runs.results.result import Run, has_independent_draws, made_elsewhere

KINDS = {
    "choice": "multinomial logit",
    "iv": "instrumental-variable regression",
    "state_space": "state-space model",
    "disease_map": "disease map",
    "python": "model in",
}
FAMILIES = {
    "gaussian": "Gaussian",
    "bernoulli": "Bernoulli",
    "poisson": "Poisson",
    "negbinomial": "negative binomial",
    "student_t": "Student-t",
    "student": "Student-t",
    "weibull": "Weibull",
    "tobit": "Tobit",
    "tweedie": "Tweedie",
    "cox": "Cox",
}
DISTRIBUTIONS = {
    "student_t": "Student-t",
    "half_student_t": "half-Student-t",
    "half_normal": "half-normal",
    "half_cauchy": "half-Cauchy",
    "cauchy": "Cauchy",
    "log_normal": "log-normal",
    "wishart": "Wishart",
    "inverse_wishart": "inverse Wishart",
    "matrix_f": "matrix-F",
}
# The keys of a model that its formula does not show, and how each is told.
OPTIONS = {
    "trials": "the numbers of trials in {}",
    "weights": "the weights in {}",
    "se": "the known standard errors in {}",
    "censored": "the censoring in {}",
    "zero": "{} for the chance of an extra zero",
    "dispersion": "{} for the dispersion",
    "nonlinear": "the curve's parameters {}",
    "df": "{} degrees of freedom",
    "lower": "a lower limit of {}",
    "upper": "an upper limit of {}",
    "task": "the choice sets in {}",
    "negative": "negative effects of {}",
    "positive": "positive effects of {}",
    "ordered": "the ordered levels {}",
    "components": "a mixture of {} normals for the tastes",
    "first_stage": "the first stage {}",
    "states": "{} states",
    "area": "effects of the areas in {}",
}
MOST_LISTED = 8  # terms whose hyperparameters are given one by one


def methods_text(run: Run, width: float, alternatives: pa.Table | None, alternatives_width: float) -> str:
    sentences = [*_model(run), *_priors(run), *_sampler(run), *_checks(run)]
    sentences.append(f"Intervals are central {words.percent(width)} credible intervals.")
    if alternatives is not None:
        sentences += _sensitivity(alternatives, alternatives_width)
    hanging = [row["prior"] for row in words.prior_rows(run) if not row["part_of"] and row["verdict"] == "hangs"]
    if hanging and run.verdict != "failed":
        subjects = words.in_prose(words.prior_subject(name, run) for name in hanging)
        sentences.append(f"Some of the model's parameters depend materially on the prior for {subjects}.")
        sentences.append(words.what_hangs(run))
    return " ".join(filter(None, sentences))


def _model(run: Run) -> list[str]:
    software = f"distsens {run.info['versions']['distsens']}"
    if made_elsewhere(run):
        return [f"We checked the priors of posterior draws from another program with {software}."]
    model, data = run.info["job"]["model"], run.info["data"]
    kind = KINDS.get(model["kind"], "regression")
    groups = [f"{count:,} levels of {group}" for group, count in group_sizes(run).items()]
    text = f"We fitted the Bayesian {'mixed-effects ' * bool(groups)}{kind} {words.model_title(run)}"
    options = [form.format(_plain(model[key])) for key, form in OPTIONS.items() if model.get(key) is not None]
    if any(block.group == RESIDUAL for block in layout_of(run)):
        options.append("correlated errors for the Gaussian responses")
    if "families" in model:
        options.insert(0, f"the families {words.family_of(model)}")
    elif family := model.get("family"):
        name = FAMILIES.get(family, family.replace("_", " "))
        options[:0] = [f"the {name} family", *([f"the {link} link"] if (link := _link(model)) else [])]
    text += f", with {words.in_prose(options)}," if options else ""
    text += f" to {data['rows']:,} observations" if data["rows"] else ""
    text += f" in {words.in_prose(groups)}" if groups else ""
    sentences = [f"{text}, using {software}."]
    if data.get("rows_dropped"):
        sentences.append(f"Rows with missing values were left out ({data['rows_dropped']:,}).")
    if dropped := model.get("dropped"):
        sentences.append(f"Redundant columns were dropped: {words.in_prose(map(term_label, dropped))}.")
    return sentences


def _link(model: dict[str, Any]) -> str | None:
    return model.get("link") or read_job({"model": model}).model.response_family.link


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_plain(entry)}" for key, entry in value.items())
    return (
        ", ".join(map(str, value))
        if isinstance(value, list)
        else f"{value:g}"
        if isinstance(value, float)
        else str(value)
    )


def _priors(run: Run) -> list[str]:
    priors, defaults = run.info["job"]["priors"], run.info["default_priors"]
    if not priors:
        return []
    sentences = [_prior(name, prior, run) for name, prior in priors.items()]
    if len(defaults) == len(priors):
        sentences.append("These are the package's defaults, which are scaled to the data.")
    elif defaults:
        subjects = words.in_prose(words.prior_subject(name, run) for name in defaults)
        sentences.append(f"For {subjects} we kept the package's default, which is scaled to the data.")
    return sentences


def _prior(name: str, prior: dict[str, Any], run: Run) -> str:
    subject = words.prior_subject(name, run)
    centred = ", with the predictors centred," * ("centring" in prior)
    is_matrix = any(block.name == name and len(block.columns) > 1 for block in layout_of(run))
    if prior["dist"] == "lkj_t" or (prior["dist"] == "matrix_f" and not is_matrix):
        rows = prior["scale"] if isinstance(prior["scale"], list) else [[prior["scale"]]]
        scales = [math.sqrt(row[position] / prior["df"]) for position, row in enumerate(rows)]
        prior = {"dist": "lkj", "sd": {"dist": "half_student_t", "df": prior["df"], "scale": scales}}
    if prior["dist"] == "lkj":
        law = _law(prior.get("sd", {"dist": "flat"}))
        correlations = f", and that for their correlations was LKJ({prior.get('eta', 1):g})" * is_matrix
        return f"The prior for the sd{'s' * is_matrix} of {subject}{centred} was {law}{correlations}."
    if prior["dist"] in ("matrix_f", "wishart", "inverse_wishart"):
        subject = f"the {'covariance' if is_matrix else 'variance'} of {subject}"
    laws = "; ".join(f"{law} for {words.in_prose(terms)}" for law, terms in _by_term(prior).items())
    return f"The prior for {subject}{centred} was {laws or _law(prior)}."


def _by_term(prior: dict[str, Any]) -> dict[str, list[str]]:
    """The terms that have each law, if the prior is stated term by term and has few enough laws."""
    tables = {key: value for key, value in prior.items() if key not in FIXED and isinstance(value, dict)}
    laws: dict[str, list[str]] = {}
    for term in next(iter(tables.values()), {}):
        law = _law(prior | {key: table[term] for key, table in tables.items()})
        laws.setdefault(law, []).append(term_label(term))
    if not 1 < len(laws) <= MOST_LISTED:
        return {}
    return {
        law: terms if len(terms) <= MOST_LISTED else [*terms[:3], f"{len(terms) - 3} more"]
        for law, terms in laws.items()
    }


def _law(prior: dict[str, Any]) -> str:
    name = DISTRIBUTIONS.get(prior["dist"], prior["dist"].replace("_", " "))
    keys = ", ".join(f"{key} {_hyperparameter(value)}" for key, value in prior.items() if key not in FIXED)
    return name + f"({keys})" * bool(keys)


def _hyperparameter(value: Any) -> str:
    entries = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else [value]
    if isinstance(entries[0], list):
        diagonal = _hyperparameter([row[position] for position, row in enumerate(entries)])
        return f"matrix with diagonal {diagonal}" if len(entries) > 1 else diagonal
    if len(entries) <= MOST_LISTED and len(set(entries)) > 1:
        return words.in_prose(map(_number, entries))
    return " to ".join(dict.fromkeys(map(_number, (min(entries), max(entries)))))


def _number(value: float) -> str:
    return f"{float(f'{value:z.3g}'):g}"


def _sampler(run: Run) -> list[str]:
    diagnostics = run.info["diagnostics"].get(run.method, {})
    if made_elsewhere(run):
        return [f"There were {len(run.draws):,} draws."]
    seed = f"seed {run.info['job']['seed']}"
    if has_independent_draws(run):
        return [
            f"We took {len(run.draws):,} independent posterior draws by the rejection sampler of Braun and Damien "
            f"({seed})."
        ]
    chains = len(run.draws["chain"].unique())
    sampler = words.CHAINS.get(run.method, run.method.replace("_", " "))
    warmup = f", after {diagnostics['warmup']:,} warm-up iterations each" if diagnostics.get("warmup") else ""
    return [f"We kept {len(run.draws):,} posterior draws from {chains} {sampler} chains{warmup} ({seed})."]


def _checks(run: Run) -> list[str]:
    figures = [
        f"the smallest effective sample size was {min(run.summary['ess'].drop_null().to_pylist(), default=0):,.0f}"
    ]
    if has_independent_draws(run):
        if (pareto_k := run.info["diagnostics"][run.method]["pilot"].get("pareto_k")) is not None:
            figures.append(f"the Pareto k of the proposal's weights was {pareto_k:.2f}")
    elif rhats := run.summary["rhat"].drop_null().to_pylist():
        figures.append(f"the largest R-hat was {max(rhats):.3f}")
    if run.verdict == "ok":
        return [f"The sampler passed its checks: {words.in_prose(figures)}."]
    return [f"The sampler's checks gave the verdict {run.verdict}: {words.in_prose(figures)}.", *run.reasons]


def _sensitivity(table: pa.Table, width: float) -> list[str]:
    rows = [row for row in table.to_pylist() if row["method"] in ("reweighted", "refit")]
    if not rows:
        return [sentence(table, width)]
    ways = {"reweighted": "reweighting the draws", "refit": "refitting"}
    used = " or ".join(way for method, way in ways.items() if any(row["method"] == method for row in rows))
    names = list(dict.fromkeys(row["quantity"] for row in rows))
    subject = words.in_prose(names) if len(names) <= 3 else f"{len(names):,} estimates"
    largest = max(rows, key=lambda row: row["move"])
    return [
        f"To assess sensitivity to the priors we recomputed {subject} under other priors, by {used}.",
        sentence(table, width),
        f"The largest change of a median or an interval's end was {largest['move']:.1f} posterior sds, in "
        f"{largest['quantity']} under the {largest['alternative']} priors.",
    ]

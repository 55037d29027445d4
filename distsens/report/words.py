"""A result in plain sentences. Nothing here knows of terminals."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from distsens.errors import listed
from distsens.numerics.checks.verdict import LARGEST_K
from distsens.numerics.draws import interval_ends
from distsens.posterior.questions.estimates import group_sizes
from distsens.report.replacements import replacement
from distsens.runs.estimates.spreads import RESIDUAL
from distsens.runs.results.layout import fixed_effects, layout_of
from distsens.runs.results.result import Run, WhatIf
from distsens.runs.results.schemas import PACKAGES

VERDICTS = {
    "ok": "The sampler passed its checks.",
    "doubtful": "Read these reasons before you use the numbers.",
    "failed": "Do not use these numbers.",
}
PRIOR_VERDICTS = {
    "hangs": "the answer hangs on it. Justify this prior, or report the results under another one too.",
    "informs": "it informs the answer. Check that it says what you believe.",
    "data_dominate": "the data dominate it.",
    "improper": "flat, so it has no hyperparameter to vary and no Hellinger distance.",
}
CHANGES = {
    "local": "changing it by one of its own sds",
    "default": "our default in its place",
    "brms": "brms's default in its place",
    "rstanarm": "rstanarm's default in its place",
    "tighter": "a tighter prior",
    "wider": "a wider prior",
}
ERRORS_OF_ENDS = "± is the Monte Carlo error of an end."
HANGS_ON_A_DEFAULT = "the answer hangs on it, and it is our default, not a prior that you chose."
KINDS = {
    "choice": "Multinomial logit",
    "iv": "Two equations with instruments",
    "state_space": "State-space model",
    "disease_map": "Disease map",
    "python": "A model written in Python",
    None: "Draws of another sampler",
}
SUBJECTS = {
    "coef": "the coefficients",
    "sigma": "the residual sd",
    "precision": "the residual precision",
    "cutpoint": "the cutpoints",
    "cutoff": "the cutoffs",
    "baseline": "the shape of the baseline hazard",
    "df": "the degrees of freedom",
    "first_stage": "the coefficients of the first stage",
    "zero": "the coefficients of the extra zeros",
    "dispersion": "the coefficients of the dispersion",
}
# As each is written in prose.
CHAINS = {"gibbs": "Gibbs", "crossed": "collapsed Gibbs", "nuts": "NUTS", "hmc": "HMC", "metropolis": "Metropolis"}
MOST_ACCURATE_FIRST = ("pathwise", "bump", "score", "bump_independent")
ONE_DIGIT = 105  # `rounded` keeps one digit of an error if it is given so many times that error
WORTH_TELLING = 0.3  # posterior sds for each prior sd


def rounded(value: float, sd: float) -> str:
    """Formats a value with as many digits as its uncertainty `sd` makes meaningful."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return f"{value:.4g}"
    last = math.floor(math.log10(sd)) - 2
    if -8 <= last <= 5:
        return f"{round(value, -last):z.{max(-last, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(max(abs(value), sd))) - last, 0)}e}"


def percent(width: float) -> str:
    return f"{100 * width:g}%"


def end_headings(width: float) -> list[str]:
    return [text for level in interval_ends(width).values() for text in (percent(level), "±")]


def ends(row: dict[str, Any], factor: float = 1.0) -> list[str]:
    """Each end of a row's interval and then its Monte Carlo error, with no more digits than that error supports."""
    if row["lower"] is None:
        return [""] * 4
    texts = []
    for end in ("lower", "upper"):
        error = row[f"{end}_mcse"]
        size = abs(factor) * (ONE_DIGIT * error if error else 10 * row["sd"])
        texts += [rounded(factor * row[end], size), "" if error is None else rounded(abs(factor) * error, size)]
    return texts


def median_and_ends(row: dict[str, Any], factor: float = 1.0) -> list[str]:
    """A row's median and interval, rounded alike at the first digit of the larger Monte Carlo error of an end."""
    errors = [row.get(f"{end}_mcse") or row["sd"] / 10 for end in ("lower", "upper")]
    # Of a skewed interval the nearer end is far better known, and would be rounded away. The median lies between.
    sizes = [min(max(errors), 5 * error) for error in (math.sqrt(errors[0] * errors[1]), *errors)]
    return [
        rounded(factor * row[name], abs(factor) * ONE_DIGIT * size)
        for name, size in zip(("q50", "lower", "upper"), sizes, strict=True)
    ]


def with_interval(row: dict[str, Any], width: float, factor: float = 1.0, unit: str = "", then: str = "") -> str:
    """A median and its interval, for a sentence. The words `then` go between them."""
    median, *limits = median_and_ends(row, factor)
    low, high = limits if factor > 0 else limits[::-1]
    return f"{median}{unit}{then} ({percent(width)} interval {low}{unit} to {high}{unit})"


def in_prose(parts: Iterable[str]) -> str:
    """A list as it is written in a sentence: a, b and c."""
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last


def threshold(row: dict[str, Any]) -> str:
    """The value of no effect, in words."""
    return {0: "zero", 1: "one"}.get(row["against"], f"{row['against']:g}")


def what_moves(row: dict[str, Any], what: str = "it") -> str:
    """A clause on the largest move that was found of a row's mean, sd, median or interval ends."""
    size = "over 10" if row["move"] > 10 else f"{row['move']:.1f}"
    return f"{CHANGES[row['moved_by']]} moves {what} by {size} posterior sds"


def hanging_on_defaults(result: Run, rows: list[dict[str, Any]]) -> list[str]:
    """A warning, if any of these rows of a summary or of a table of quantities hangs on a prior that was ours."""
    rows = [row for row in rows if row["prior_verdict"] == "hangs" and row["prior"] in result.info["default_priors"]]
    if not rows:
        return []
    names = listed([row.get("quantity") or row["parameter"] for row in rows], 4)
    priors = listed(dict.fromkeys(row["prior"] for row in rows))
    return [
        f"The answer hangs on our default prior for {priors}, which moves {names}. State a prior that you believe, or "
        "report the answer under others too, with distsens.alternatives."
    ]


def family_of(model: dict[str, Any]) -> str:
    """The family in a run's job, or those of its several responses."""
    return " and ".join(model.get("families", [model.get("family", "")]))


def described(result: Run) -> str:
    model, data = result.info["job"].get("model", {}), result.info["data"]
    kind = KINDS.get(model.get("kind")) or f"Regression, family {family_of(model)}"
    sizes = [f"{data['rows']:,} rows"] * bool(data["rows"])
    sizes += [f"{count:,} levels of {group}" for group, count in group_sizes(result).items()]
    return ", ".join([kind, *sizes, f"{len(result.summary):,} parameters"]) + "."


def prior_subject(name: str, result: Run) -> str:
    """What a prior is on, in a reader's words. The parameters of a user's own model keep their names."""
    if not result.info["job"].get("model", {}).get("formula"):
        return name
    blocks = [block for block in layout_of(result) if block.kind == "covariance"]
    block = next((block for block in blocks if block.name == name), None)
    if block and block.group == RESIDUAL:
        return "the errors"
    if block and block.group:
        is_repeated = sum((other.group, other.predictor) == (block.group, block.predictor) for other in blocks) > 1
        group = f"{block.group} ({name})" if is_repeated else block.group
        return f"the random effects of {group}" + (f" in the {block.predictor} part" if block.predictor else "")
    if block and result.info["job"]["model"].get("first_stage"):
        return "the errors"
    return SUBJECTS.get(name, name)


def what_hangs(result: Run) -> str:
    """Whether any fixed effect is among the estimates that hang on a prior, which is a referee's first question."""
    terms = fixed_effects(result)
    rows = [row for row in result.summary.to_pylist() if row["parameter"] in terms and row["prior_verdict"]]
    if hanging := [terms[row["parameter"]] for row in rows if row["prior_verdict"] == "hangs"]:
        return f"Among them are the fixed effects {listed(hanging, 5)}."
    return "No fixed effect is among them." if rows else ""


def prior_rows(result: Run) -> list[dict[str, Any]]:
    """The rows of `robustness`, each with the prior's worst verdict on any estimate as its `verdict`."""
    return [row | {"verdict": row.get("prior_verdict") or row["verdict"]} for row in result.robustness.to_pylist()]


def what_to_do(result: Run) -> str:
    def subjects(names: list[str]) -> str:
        return in_prose(prior_subject(name, result) for name in names)

    if result.verdict == "failed":
        return "Follow the advice above, and run it again. What is below only helps to find the cause."
    verdicts = [(row["prior"], row["verdict"]) for row in prior_rows(result) if row["part_of"] is None]
    hanging, informing = ([name for name, verdict in verdicts if verdict == wanted] for wanted in ("hangs", "informs"))
    text = "The draws can be trusted."
    if result.verdict == "doubtful":
        text = "Follow the advice above if you can. If not, report these reasons with the numbers."
    if hanging:
        text += f" Some estimates hang on the prior for {subjects(hanging)}. {what_hangs(result)}".rstrip()
        text += " Justify that prior, or report another one too."
    if ours := [name for name in hanging if name in result.info["default_priors"]]:
        text += f" The prior for {subjects(ours)} is our default, and one to paste in its place is given below."
    if informing:
        text += f" The prior for {subjects(informing)} informs the answer: check that it says what you believe."
    if dominated := [name for name, verdict in verdicts if verdict == "data_dominate"]:
        text += f" The data dominate every {'other ' * (len(dominated) < len(verdicts))}prior."
    return text


def how_sampled(result: Run) -> list[str]:
    info, lines = result.info, []
    if threshold := info["diagnostics"].get("threshold"):
        sort = "draws" if result.verdict == "failed" else "independent draws"
        repeats = threshold.get("repeated_draws", 0)
        of_repeats = f"; {repeats:,} are repeats" if repeats > len(result.draws) / 50 else ""
        lines.append(
            f"{len(result.draws):,} {sort} by the threshold sampler, {threshold['proposal']} proposal "
            f"(acceptance {threshold['acceptance']:.2g}{of_repeats})."
        )
        if quadrature := threshold.get("quadrature"):
            lines.append(f"The random effects were integrated out with {quadrature['rule']}.")
    for kind, chains in info["diagnostics"].items():
        if isinstance(chains, dict) and "chains" in chains:
            agreed = any(c["name"] == "chains_against_threshold" and c["verdict"] == "ok" for c in info["checks"])
            text = f"{chains['chains']} {CHAINS.get(kind, kind)} chains of {chains['sweeps']:,} draws"
            text += f" (one in {chains['thinning']} kept)" if chains.get("thinning", 1) > 1 else ""
            if "proposal" in chains:
                text += f", {chains['proposal'].replace('_', ' ')} (acceptance {chains['acceptance']:.2g})"
            lines.append(text + (" agree with them." if agreed and result.verdict != "failed" else "."))
            if chains.get("burn_in") is not None:
                slowest = max(result.chain_summary.to_pylist(), key=lambda row: row["inefficiency"])
                lines.append(
                    f"Burn-in {chains['warmup']:,}: the derivatives in the starting values died out after "
                    f"{chains['burn_in']:,} sweeps. The slowest parameter, {slowest['parameter']}, takes "
                    f"{slowest['inefficiency']:,.1f} sweeps for each effective draw."
                )
    if info["engine"]["workers"]:
        by_worker = [counts for worker, counts in info["engine"]["tasks"].items() if worker != "driver"]
        roles = dict.fromkeys(role for counts in by_worker for role in counts)
        counts = ", ".join(f"{sum(counts.get(role, 0) for counts in by_worker)} {role}" for role in roles)
        lines.append(f"Tasks on Ray actors: {counts}.")
    if reused := info["engine"].get("tasks_from_checkpoints"):
        lines.append(f"{reused:,} tasks were taken from checkpoints.")
    return lines


def evidence(result: Run) -> str:
    if result.log_evidence is None:
        return f"No log evidence: {result.info['log_evidence_note']}."
    return f"Log evidence (marginal likelihood): {result.log_evidence:.3f} ± {result.log_evidence_se:.3f}"


def ranked_priors(result: Run) -> list[tuple[str, str, list[str]]]:
    """For each prior, the most influential first: its verdict, a headline and the details."""
    ranked, rows = [], prior_rows(result)
    for row in (row for row in rows if row["part_of"] is None):
        details = [] if row["verdict"] == "improper" else _details(result, row)
        parts = [part for part in rows if part["part_of"] == row["prior"]]
        if len(parts) > 1 and (
            notable := sorted((p for p in parts if p["verdict"] != "data_dominate"), key=lambda p: -p["worst"])
        ):
            shown = ", ".join(f"{part['prior']} {part['worst']:.2g}" for part in notable[:5])
            details.append(
                f"By coefficient: {shown}" + (f", and {len(notable) - 5} more." if len(notable) > 5 else ".")
            )
        finding = PRIOR_VERDICTS[row["verdict"]]
        if row["verdict"] == "hangs" and row["prior"] in result.info["default_priors"]:
            finding = HANGS_ON_A_DEFAULT
            details.append("To choose one, paste this under [priors] and put in the numbers that you believe:")
            details.append(replacement(result, row["prior"]))
        ranked.append((row["verdict"], f"{row['prior']}: {finding}", details))
    return ranked or _ranked_by_derivatives(result)


def _details(result: Run, row: dict[str, Any]) -> list[str]:
    worst, se = (rounded(row[name], 30 * row["se"]) for name in ("worst", "se"))
    details = [f"Hellinger sensitivity {worst} ± {se} (0 is none; 1 is as if there were no data)."]
    if row["move"] and row["moved_by"] != "local":
        clause = what_moves(row, row["moved"])
        details.insert(0, f"{clause[0].upper() if row['moved_by'] not in PACKAGES else clause[0]}{clause[1:]}.")
    if (row["pareto_k"] or 0) >= LARGEST_K:
        details.append(f"It rests on a few draws (Pareto k {row['pareto_k']:.1f}), and may be larger.")
    if row["within_noise"] or row["shift"] <= max(2 * row["shift_se"], WORTH_TELLING):
        return details
    move = f"by up to {row['shift']:.2g} posterior sds"
    details.append(f"Moving the prior by one of its own sds moves the mean of {row['parameter']} most, {move}.")
    return details + _lever(result, _strongest(result, row["prior"], row["parameter"]))


def model_title(result: Run) -> str:
    model = result.info["job"].get("model", {})
    return model.get("formula") or Path(model.get("file", "")).name or "Draws that were made elsewhere"


def tipping(changed: WhatIf) -> list[str]:
    """For each coefficient, a sentence on what change of prior would move zero into or out of its interval."""
    rows, sentences = changed.tipping.to_pylist(), []
    for single, joint in zip(rows[::2], rows[1::2], strict=True):
        start = f"{single['parameter']}: {threshold(single)} is {'inside' if single['holds_zero'] else 'outside'}."
        effect = "take it out" if single["holds_zero"] else "put it in"
        if single["borderline"]:
            sentences.append(f"{start} That is borderline: it is within Monte Carlo error of an end.")
        elif not joint["changes"]:
            sentences.append(f"{start} No change that would {effect} was found in the range that can be trusted.")
        else:
            smaller = not single["changes"] or joint["shift"] < 0.8 * single["shift"]
            ways = [way for way in (single, joint if smaller else None) if way and way["changes"]]
            sentences.append(f"{start} To {effect}: {'; or '.join(map(_change, ways))}.")
    return sentences


def _change(row: dict[str, Any]) -> str:
    settings = [f"{name}={value:.4g}" for name, value in row["changes"]]
    shown = " with ".join(settings) if len(settings) <= 2 else f"{len(settings)} changes to {row['prior']} at once"
    return (
        f"{shown} (a move of {row['shift']:.2g} prior sds)"
        if row["shift"] < 100
        else f"{shown} (a move of over 100 prior sds)"
    )


def _ranked_by_derivatives(result: Run) -> list[tuple[str, str, list[str]]]:
    """Ranks the priors by their largest scaled derivative, for runs without the Hellinger method."""
    strongest = {name: row for name in result.info["job"]["priors"] if (row := _strongest(result, name))}
    return [
        (
            "",
            f"{name}: one prior sd moves an estimate by up to {abs(row['scaled']):.2g} posterior sds.",
            _lever(result, row),
        )
        for name, row in sorted(strongest.items(), key=lambda entry: -abs(entry[1]["scaled"]))
    ]


def _strongest(result: Run, prior: str, parameter: str | None = None) -> dict[str, Any] | None:
    """The derivative of a posterior mean that is largest on the common scale."""
    table = result.sensitivity.filter(
        (pc.field("statistic") == "mean") & pc.starts_with(pc.field("hyperparameter"), prior + ".")
    )
    table = table.filter(pc.is_in(pc.field("parameter"), result.summary["parameter"].combine_chunks()))
    if "sd" in result.info["job"]["priors"][prior]:  # its covariances are not keys of the job
        table = table.filter(~pc.starts_with(pc.field("hyperparameter"), prior + ".cov["))
    if parameter is not None:
        table = table.filter(pc.field("parameter") == parameter)
    for method in MOST_ACCURATE_FIRST:
        if rows := table.filter(pc.field("method") == method).to_pylist():
            return max(rows, key=lambda row: abs(row["scaled"]))
    return None


def _lever(result: Run, row: dict[str, Any] | None) -> list[str]:
    """What a small, concrete change of the strongest hyperparameter would do."""
    if row is None or not abs(row["derivative"]) > 2 * row["se"]:
        return []
    estimate = next(line for line in result.summary.to_pylist() if line["parameter"] == row["parameter"])
    value = result.info["hyperparameters"][row["hyperparameter"]]
    prior_sd = row["scaled"] * estimate["sd"] / row["derivative"]
    step = float(f"{prior_sd / max(3, abs(row['scaled'])):.1g}")  # short enough for a derivative to hold
    before, after = (rounded(estimate["mean"] + change, estimate["sd"]) for change in (0, step * row["derivative"]))
    if before == after:
        return []
    return [
        f"Raising {row['hyperparameter']} from {rounded(value, 10 * step)} to {rounded(value + step, 10 * step)} would "
        f"take {row['parameter']} from {before} to about {after}."
    ]

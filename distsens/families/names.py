"""What brms, glmmTMB and R call the families, both those that we have and those that we lack."""

import re
from collections.abc import Mapping
from typing import Any

from distsens.errors import quoted, suggestion
from distsens.families import FAMILIES, split_name

# In lower case. A prefix may go before any of them.
SYNONYMS = {
    "normal": "gaussian",
    "student": "student_t",
    "t_family": "student_t",
    "beta_family": "beta",
    "betabinomial": "beta_binomial",
    "nbinom2": "negbinomial",
    "negative_binomial": "negbinomial",
    "nbinom1": "negbinomial1",
    "cumulative": "ordinal",
    "zigamma": "hurdle_gamma",
}
ESTIMATE_DF = ("student", "t_family")

_ORDINAL, _COUNTS = 'The cumulative model is "ordinal".', 'For overdispersed counts use "negbinomial".'
_SKEWED, _ENDS = (
    'For a skewed positive response use "gamma" or "lognormal".',
    '"zero_inflated_beta" allows exact zeros.',
)
_PYTHON = 'Write it with kind = "python".'
# For each: whose it is, and the nearest thing that can be fitted.
LACKING = {
    **dict.fromkeys(["sratio", "cratio", "acat", "hurdle_cumulative"], ("brms", _ORDINAL)),
    **dict.fromkeys(["zero_one_inflated_beta", "xbeta"], ("brms", _ENDS)),
    **dict.fromkeys(["geometric", "negbinomial2", "com_poisson", "discrete_weibull"], ("brms", _COUNTS)),
    **dict.fromkeys(["skew_normal", "exgaussian", "shifted_lognormal", "frechet"], ("brms", _SKEWED)),
    **dict.fromkeys(["von_mises", "wiener", "gen_extreme_value", "mixture", "custom_family"], ("brms", _PYTHON)),
    **dict.fromkeys(["asym_laplace", "dirichlet", "dirichlet_multinomial", "logistic_normal"], ("brms", _PYTHON)),
    **dict.fromkeys(["compois", "genpois", "nbinom12", "bell"], ("glmmTMB", _COUNTS)),
    **dict.fromkeys(["quasipoisson", "quasi"], ("R", _COUNTS)),
    "exponential": ("brms", '"weibull" includes it, at a shape of 1.'),
    "cox": ("brms", '"weibull" has proportional hazards too.'),
    "multinomial": ("brms", 'Use "categorical", with a row for each category and its count as the weight.'),
    "ordbeta": ("glmmTMB", _ENDS),
    "skewnormal": ("glmmTMB", _SKEWED),
    "tweedie": ("glmmTMB", 'For a positive response with exact zeros use "hurdle_gamma".'),
    "inverse.gaussian": ("R", _SKEWED),
    "quasibinomial": ("R", 'For overdispersed successes use "beta_binomial".'),
}
_CALL = re.compile(r"(?:\w+::)?([\w.]+)\s*(?:\((.*)\))?", re.DOTALL)
_LINK = re.compile(r"""\s*(?:link\s*=\s*)?["']?(\w+)["']?\s*""")


def in_our_words(model: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of [model], with a family such as nbinom2(link = "log") as our name and link. Raises ValueError."""
    written = model["family"]
    if not (isinstance(written, str) and (call := _CALL.fullmatch(written.strip()))):
        raise ValueError(f"family cannot be {quoted(written)}. {suggestion(str(written), FAMILIES)}")
    name, found = call[1].lower(), dict(model)
    prefix, rest = split_name(name)
    if lacked := LACKING.get(name) or LACKING.get(rest):
        raise ValueError(f"{quoted(call[1])} is a family of {lacked[0]} that distsens does not have. {lacked[1]}")
    if rest in ESTIMATE_DF and model.get("df") is None:
        raise ValueError(
            f"{quoted(call[1])} estimates its degrees of freedom, which distsens does not do. Give df, or use "
            '"student_t" for 5.'
        )
    prefix, rest = split_name(prefix + SYNONYMS.get(rest, rest))
    if rest not in FAMILIES:
        raise ValueError(f"family cannot be {quoted(call[1])}. {suggestion(name, [prefix + n for n in FAMILIES])}")
    if call[2] and call[2].strip():
        if not (link := _LINK.fullmatch(call[2])) or model.get("link") not in (None, link[1]):
            raise ValueError(
                f"in {quoted(written)}, the brackets may hold only the link, if that is given nowhere else."
            )
        found["link"] = link[1]
    if model.get("zero") is not None:  # glmmTMB's way to ask for these families
        prefix = {"": "zero_inflated_", "truncated_": "hurdle_"}.get(prefix, prefix)
    return found | {"family": prefix + rest}

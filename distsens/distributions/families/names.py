"""What brms, glmmTMB and R call the families, both those that we have and those that we lack."""

import re
from collections.abc import Mapping
from typing import Any

from distsens.distributions.families import FAMILIES, split_name
from distsens.errors import quoted, suggestion

# In lower case. A prefix may go before any of them.
SYNONYMS = {
    "normal": "gaussian",
    "t_family": "student",
    "ordbeta": "ordered_beta",
    "beta_family": "beta",
    "betabinomial": "beta_binomial",
    "nbinom2": "negbinomial",
    "negative_binomial": "negbinomial",
    "nb": "negbinomial",
    "betar": "beta",
    "nbinom1": "negbinomial1",
    "cumulative": "ordinal",
    "zigamma": "hurdle_gamma",
}
INVERSE_BY_DEFAULT = ("Gamma", "ziGamma")  # in exactly these letters: "gamma" is our own name, and has a log link
# The arguments of brms's families besides the link, each with the one value that gives our model.
DEFAULT_ARGUMENTS = {"link_zi": "logit", "link_hu": "logit", "link_nu": "logm1", "threshold": "flexible"}
DEFAULT_ARGUMENTS |= dict.fromkeys(["link_sigma", "link_shape", "link_phi", "link_disc"], "log") | {"refcat": "NULL"}

_ORDINAL, _COUNTS = 'The cumulative model is "ordinal".', 'For overdispersed counts use "negbinomial".'
_SKEWED, _ENDS = (
    'For a skewed positive response use "gamma" or "lognormal".',
    '"ordered_beta" allows exact zeros and ones.',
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
    "negative.binomial": ("MASS", '"negbinomial" estimates the shape that it fixes.'),
    "exponential": ("brms", '"weibull" includes it, at a shape of 1.'),
    "multinomial": ("brms", 'Use "categorical", with a row for each category and its count as the weight.'),
    "skewnormal": ("glmmTMB", _SKEWED),
    "inverse.gaussian": ("R", _SKEWED),
    "quasibinomial": ("R", 'For overdispersed successes use "beta_binomial".'),
}
_CALL = re.compile(r"(?:(?P<package>\w+)::)?(?P<name>[\w.]+)\s*(?:\((?P<arguments>.*)\))?", re.DOTALL)
_ARGUMENT = re.compile(r"""\s*(?:(?P<key>\w+)\s*=\s*)?["']?(?P<value>[^"'=]+?)["']?\s*""")


def in_our_words(model: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of [model], with a family such as nbinom2(link = "log") as our name and link. Raises ValueError."""
    written = model["family"]
    if not (isinstance(written, str) and (call := _CALL.fullmatch(written.strip()))):
        raise ValueError(f"family cannot be {quoted(written)}. {suggestion(str(written), FAMILIES)}")
    name = call["name"].lower()
    prefix, rest = split_name(name)
    if lacked := LACKING.get(name) or LACKING.get(rest):
        raise ValueError(f"{quoted(call['name'])} is a family of {lacked[0]} that distsens does not have. {lacked[1]}")
    prefix, rest = split_name(prefix + SYNONYMS.get(rest, rest))
    if rest not in FAMILIES:
        raise ValueError(
            f"family cannot be {quoted(call['name'])}. {suggestion(name, [prefix + known for known in FAMILIES])}"
        )
    ours = {**model, "link": _link(call, model.get("link"))}
    if call["name"] in INVERSE_BY_DEFAULT and ours["link"] is None:
        ours["link"] = "inverse"
    if rest == "student" and ours.get("df") is not None:
        rest = "student_t"
    if re.fullmatch(r"\s*~\s*(0|-\s*1)\s*", str(ours.get("zero"))) and prefix in ("", "truncated_"):
        ours["zero"] = None  # glmmTMB's default, which is no extra zeros
    _refuse_other_models(call, ours, prefix, rest)
    # This is glmmTMB's way to ask for these families. In a list, each is named in full.
    if ours.get("zero") is not None and prefix in ("", "truncated_") and not ours.get("families"):
        prefix = "hurdle_" if prefix or left_side(str(ours["zero"])) == "hu" else "zero_inflated_"
    return ours | {"family": prefix + rest}


def left_side(formula: str) -> str:
    """The name before the ~ of a formula for zero or dispersion, as in `sigma ~ x` or `ziformula = ~ x`."""
    return formula.partition("~")[0].strip(" =\t\n")


def _link(call: re.Match[str], link: Any) -> Any:
    """The link is in the family's brackets, or is the one that is given beside it."""
    for text in filter(str.strip, (call["arguments"] or "").split(",")):
        argument = _ARGUMENT.fullmatch(text)
        key, value = (argument["key"] or "link", argument["value"]) if argument else ("", "")
        if key == "link" and link in (None, value):
            link = value
        elif DEFAULT_ARGUMENTS.get(key) != value:
            advice = f' Write the response as relevel(y, ref = "{value}").' if key == "refcat" else ""
            raise ValueError(
                f"in {quoted(call[0])}, the brackets may hold only the link, if that is given nowhere else.{advice}"
            )
    return link


def _refuse_other_models(call: re.Match[str], model: Mapping[str, Any], prefix: str, rest: str) -> None:
    """Some spellings mean a model that we lack, though we have a family of that name."""
    written, name = quoted(call[0]), split_name(call["name"].lower())[1]
    is_from_r = call["arguments"] is not None or call["package"] is not None
    # brms has no log link for its lognormal, and asks for zeros by another name.
    has_ziformula = not prefix and model.get("zero") is not None and not left_side(str(model["zero"]))
    if rest == "lognormal" and is_from_r and (call["package"] == "glmmTMB" or model["link"] == "log" or has_ziformula):
        raise ValueError(
            f"{written} is here glmmTMB's lognormal, whose response has the same sd at every mean. distsens has that "
            f'of brms, in which the log of the response does. For that, write family = "{prefix}lognormal".'
        )
    if name == "nbinom1" and "~" in str(model.get("dispersion")):
        raise ValueError(
            f"with {written}, glmmTMB's dispersion formula is for log(phi), and ours is for log(shape), which is "
            f'-log(phi). Write family = "{prefix}negbinomial1": its coefficients of dispersion, and any offset '
            "there, have the opposite sign."
        )
    if rest == "categorical" and is_from_r and "|" in str(model.get("formula")).partition("~")[2]:
        raise ValueError(
            f"under {written}, brms makes a unit's effects for different categories independent. distsens lets them "
            'be correlated, as (1 | p | unit) does there. For that, write family = "categorical".'
        )

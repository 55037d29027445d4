"""What the formulas of brms, glmmTMB and their kin can say and ours cannot. To offer one, remove its entry."""

from distsens.errors import InputError
from distsens.inputs.formulas.parsing.tokens import called_functions

_SURFACE = "For a penalised surface, write s(x, z), or s(scale(x), scale(z)) if the two have different units."
_FREE_COVARIANCE = "(0 + f | unit) has a free covariance between the levels of f, which includes this one."
_SERIES = (
    "For AR(1) errors write ar(time, unit), and for AR(1) effects beside independent errors, ar1(time + 0 | unit)."
)
_MAP = 'For effects of neighbouring areas, give area = "COLUMN" and graph = "FILE" under [model].'
_PLACES = "For a smooth field over places with the coordinates x and z, write gp(x, z)."
_SEVERAL = (
    "Give the response's formula alone; that of zi or hu as zero; that of sigma, shape or phi as dispersion; and those "
    "of a curve's parameters as nonlinear."
)
_KNOWN = "For units whose covariance is a multiple of a known matrix, write (1 | gr(unit, cov = A))."
_REMOVE = "Remove it, if the model makes sense without."

# For each function: what it is, and the nearest thing that can be written.
LACKING: dict[str, tuple[str, str]] = {
    "t2": ("a tensor-product smooth of brms and mgcv", _SURFACE),
    "te": ("a tensor-product smooth of mgcv", _SURFACE),
    "ti": ("a tensor-product smooth of mgcv", _SURFACE),
    "mo": ("a monotonic effect of brms", "factor(x) gives each level an effect, in any order."),
    "me": ("brms's predictor measured with error", "The column alone treats it as exact."),
    "mi": ("brms's imputation of missing values", "Without it, rows with a missing value are dropped."),
    "mmc": (
        "a multiple-membership covariate of brms",
        "Here all of a row's members share its columns: (1 + x | mm(g1, g2)).",
    ),
    "cs": ("a category-specific effect in brms, and compound symmetry in glmmTMB", _REMOVE),
    "cse": ("a category-specific effect of brms", _REMOVE),
    "ma": ("a moving-average term of brms", _SERIES),
    "arma": ("an ARMA term of brms", _SERIES),
    "cosy": ("brms's compound symmetry", "(1 | unit) gives a unit's rows one positive correlation."),
    "unstr": ("brms's unstructured covariance of errors", _FREE_COVARIANCE),
    "fcor": ("brms's known covariance of errors", _REMOVE),
    "car": ("a spatial term of brms", _MAP),
    "sar": ("a spatial term of brms", _MAP),
    "hetar1": ("glmmTMB's AR(1) with an sd for each time", "With one sd, write ar1(time + 0 | unit)."),
    "ou": ("an Ornstein-Uhlenbeck covariance of glmmTMB", _FREE_COVARIANCE),
    "toep": ("a Toeplitz covariance of glmmTMB", _FREE_COVARIANCE),
    "homtoep": ("a Toeplitz covariance of glmmTMB", _FREE_COVARIANCE),
    "homcs": ("glmmTMB's compound symmetry", "(1 | unit/f) gives the levels of f one positive correlation."),
    "homdiag": ("glmmTMB's one variance for several effects", "For the levels of a factor f, write (1 | unit:f)."),
    "rr": ("a reduced-rank covariance of glmmTMB", _FREE_COVARIANCE),
    "gau": ("a spatial covariance of glmmTMB", _PLACES),
    "mat": ("a spatial covariance of glmmTMB", _PLACES),
    "propto": ("glmmTMB's known covariance of effects", _KNOWN),
    "equalto": ("glmmTMB's known covariance of effects", _KNOWN),
    "bf": ("brms's wrapper for the formulas of one response", _SEVERAL),
    "brmsformula": ("brms's wrapper for the formulas of one response", _SEVERAL),
    "rate": (
        "brms's exposure of a count",
        'Add offset(log(exposure)) to the terms, and for a negbinomial, dispersion = "~ offset(log(exposure))" too.',
    ),
    "subset": ("brms's choice of rows", "Remove the other rows from the data."),
    "thres": ("brms's number of thresholds", _REMOVE),
    "dec": ("brms's decision of a diffusion model", _REMOVE),
    "index": ("brms's index of rows for imputation", _REMOVE),
    "vint": ("brms's data for a custom family", 'Write such a model with kind = "python".'),
    "vreal": ("brms's data for a custom family", 'Write such a model with kind = "python".'),
}
# These look like something that we have, so the parser finds them.
PROCESS_OPTIONS = ("an option of brms", "Here gp() takes a column or two, by, k and c.")
OTHER_BASES = ("a basis of mgcv", 'Leave bs out for a cubic spline; in place of s(unit, bs = "re"), write (1 | unit).')
GROUPING_OPTIONS = ("an option of brms", "Here gr() takes a grouping, cov and cor, as in (1 | gr(species, cov = A)).")
EXPONENTIAL_COVARIANCE = ("a spatial covariance of glmmTMB", _PLACES)


def lacking(written: str, entry: tuple[str, str]) -> InputError:
    meaning, advice = entry
    return InputError(f"{written} is {meaning}, which distsens does not have. {advice}")


def refuse_lacking(formula: str) -> None:
    for name in called_functions(formula):
        if entry := LACKING.get(name.removeprefix("resp_")):
            raise lacking(f"{name}()", entry)

"""The blocks of a run's parameters, as the key `layout` of run.json records them. It does not load JAX."""

from distsens.runs.results import migration
from distsens.runs.results.result import Run, made_elsewhere
from distsens.runs.results.schemas import StoredBlock


def fixed_effects(run: Run) -> dict[str, str]:
    """The term of each coefficient of the mean, by the name of its column of draws."""
    terms: dict[str, str] = {}
    for block in layout_of(run):
        if block.name in ("coef", block.predictor) and block.terms:  # the second is a curve's parameter, or a response
            labels = [f"{block.name}: {term}" for term in block.terms] if block.predictor else block.terms
            terms |= zip(block.columns, labels, strict=True)
    return terms


def variables_of(run: Run) -> dict[str, str]:
    """The vector or matrix that each column of draws is in. Draws that were made elsewhere show it by brackets."""
    if made_elsewhere(run):
        return {column: column.partition("[")[0] for column in run.draws.column_names if column.endswith("]")}
    return {column: block.name for block in layout_of(run) if block.terms for column in block.columns}


def layout_of(run: Run) -> list[StoredBlock]:
    """Draws that were made elsewhere have no layout."""
    migration.add_layout(run)
    return [StoredBlock(**block) for block in run.info.get("layout", ())]

"""A run's rows with its design, from which its model is built again."""

from distsens.inputs.job.schema import Reading
from distsens.inputs.sources import Source
from distsens.inputs.stored_design import StoredDesign
from distsens.runs.results import migration
from distsens.runs.results.result import Run


def design_of(run: Run) -> StoredDesign:
    return migration.design_of(run) or StoredDesign.from_table(run.design)


def stored_rows(run: Run) -> Source | None:
    """Returns None if the run has no copy of any data."""
    return Source(run.data, Reading(), design=design_of(run)) if len(run.data) else None

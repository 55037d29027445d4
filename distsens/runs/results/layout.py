"""The blocks of a run's parameters, as the key `layout` of run.json records them. It does not load JAX."""

from distsens.runs.results import migration
from distsens.runs.results.result import Run
from distsens.runs.results.schemas import StoredBlock


def layout_of(run: Run) -> list[StoredBlock]:
    """Draws that were made elsewhere have no layout."""
    migration.add_layout(run)
    return [StoredBlock(**block) for block in run.info.get("layout", ())]

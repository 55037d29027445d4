"""A run of several responses, as it is seen by questions about one of them."""

from distsens.errors import InputError, quoted, suggestion
from distsens.runs.results.result import Run, altered


def by_response(run: Run) -> dict[str, Run]:
    """For each response, the same run with a job that asks about it. It is empty if there is only one."""
    job = run.info["job"]
    names = run.info["data"].get("responses", ())
    jobs = {name: job | {"model": job["model"] | {"response": name}} for name in names}
    return {name: altered(run, info=run.info | {"job": asking}) for name, asking in jobs.items()}


def about(run: Run, response: str | None) -> Run:
    """Without a response it is the run itself, which asks about its first."""
    if response is None:
        return run
    if not isinstance(response, str) or response not in (runs := by_response(run)):
        advice = suggestion(str(response), by_response(run)) if by_response(run) else "It has only one: leave that out."
        raise InputError(f"The model has no response {quoted(response)} to choose. {advice}")
    return runs[response]

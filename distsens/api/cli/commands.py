"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import typer

from distsens.api.cli import choice, comparison, files, fitting, paper, priors, questions
from distsens.engine.interrupts import stop_on_signals

app = typer.Typer(
    help="Bayesian hierarchical models, and the priors that the answer hangs on.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _prepare() -> None:
    stop_on_signals()


for topic in (fitting, questions, choice, priors, comparison, paper, files):
    app.add_typer(topic.app)

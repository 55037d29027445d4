"""Commands that ask a fit about rows."""

from pathlib import Path
from typing import Annotated

import typer

from distsens.cli.endings import one_message
from distsens.cli.options import (
    Folder,
    Read,
    reading,
)

app = typer.Typer()


@app.command()
def predict(
    folder: Folder,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The rows to predict, of known or new units.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new CSV or Parquet file.")],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same table.")] = 1,
    read: Read = None,
) -> None:
    """Predict the response at new rows."""
    from rich.console import Console

    from distsens.actions import predict_with_notes
    from distsens.report.terminal import line
    from distsens.results.export import check_new_file, write_table

    with one_message():
        check_new_file(out)
        table, notes = predict_with_notes(folder, data, seed, reading(read).model_dump())
        write_table(table, out)
    for note in notes:
        line(Console(), f"Note: {note}", "yellow")
    new = table["known_unit"].to_pylist().count(False)
    line(Console(), f"Wrote predictions for {len(table):,} rows, {new:,} of them in new units, to {out}")

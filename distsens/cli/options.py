"""The options that commands share, and their values."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from distsens.job.schema import Reading

Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder. Default: a new one under runs/.")]

Workers = Annotated[str | None, typer.Option(metavar="N", help="Ray actors; 0 runs in process. Default: auto.")]

Address = Annotated[str | None, typer.Option(metavar="ADDR", help="A Ray cluster: HOST:PORT, ray://HOST:PORT or auto.")]

Data = Annotated[Path | None, typer.Option(metavar="FILE", help="Data in place of the job's.")]

Seed = Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same tables. Default: 1.")]

Draws = Annotated[int | None, typer.Option(metavar="N", help="Posterior draws. Default: 1000.")]

Read = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="How to read the file: a key of [data], as in decimal=,")
]

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]

TABLE = "CSV, TSV, gzip, Parquet, Feather, xlsx or Stata."

Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A change of prior, as in coef.sd=1.")
]


def reading(texts: list[str] | None) -> "Reading":
    from distsens.job.reader import read_reading
    from distsens.job.settings import parse_reading

    return read_reading(parse_reading(texts or []))


def parsed(settings: list[str] | None) -> dict[str, Any]:
    from distsens.job.settings import parse_settings

    return parse_settings(settings or [])


def new_folder(named_after: Path) -> Path:
    names = (named_after.stem + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    return next(path for name in names if not (path := Path("runs", name)).exists())

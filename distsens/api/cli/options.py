"""The options that commands share, and their values."""

import csv
import itertools
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distsens.api.cli.endings import one_message
from distsens.errors import InputError, quoted

if TYPE_CHECKING:
    from distsens.inputs.job.schema import Reading

Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder. Default: a new one under runs/.")]

Workers = Annotated[str | None, typer.Option(metavar="N", help="Ray actors; 0 runs in process. Default: auto.")]

Device = Annotated[str | None, typer.Option(metavar="D", help="cpu or gpu. Default: auto, which is the CPU.")]

Address = Annotated[str | None, typer.Option(metavar="ADDR", help="A Ray cluster: HOST:PORT, ray://HOST:PORT or auto.")]

Data = Annotated[str | None, typer.Option(metavar="FILE", help="Data in place of the job's.")]

Seed = Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same tables. Default: 1.")]

Draws = Annotated[int | None, typer.Option(metavar="N", help="Posterior draws. Default: 4000 if cheap.")]

Read = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="How to read the file: a key of [data], as in decimal=,")
]


def _checked_width(width: float) -> float:
    """Before any work is done, which for a fit may be hours."""
    from distsens.numerics.draws import interval_ends

    with one_message():
        interval_ends(width)
    return width


WIDTH = 0.95  # that of `core.draws`, which would load NumPy for `--help`
Width = Annotated[float, typer.Option(metavar="X", callback=_checked_width, help="Of the intervals.")]

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]

WHOLE_PRIOR = """'coef={dist="cauchy",scale=1}'"""

TABLE = "CSV, TSV, gzip, Parquet, Feather, xlsx, Stata, SPSS or SAS."

Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A change of prior, as in coef.sd=1.")
]


def parse_settings(texts: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """From KEY=VALUE. A term may hold an equals sign, so the value starts after any brackets."""
    settings = {}
    for text in texts or ():
        head = text.partition("{")[0]
        sign = text.find("=", head.rfind("]=") + 1) if "]=" in head else text.find("=")
        try:
            settings[text[:sign].strip()] = tomllib.loads("value = " + text[sign + 1 :] if sign > 0 else "=")["value"]
        except tomllib.TOMLDecodeError:
            parts = "coef.sd=1, 'coef.mean[x]=0.5' or " * (flag == "--set")
            raise InputError(f"Cannot read {flag} {quoted(text)}. Write it like {parts}{WHOLE_PRIOR}.") from None
    return settings


def parse_priors(texts: list[str] | None) -> dict[str, Any]:
    """From --prior NAME=TABLE, each of which is a line of a job's table [priors]."""
    priors = parse_settings(texts, "--prior")
    for name, prior in priors.items():
        if not isinstance(prior, dict):
            raise InputError(f"--prior {quoted(name)} is not a whole prior. Write it like {WHOLE_PRIOR}.")
    return priors


def listed(text: str) -> list[str]:
    """A value that holds a comma goes in double quotes."""
    return next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True), [])


def listed_values(texts: list[str] | None, flag: str) -> dict[str, list[str]]:
    by_name: dict[str, list[str]] = {}
    for name, sign, values in (text.partition("=") for text in texts or ()):
        if not sign:
            raise InputError(f"Cannot read {flag} {quoted(name)}. Write a name and its values, like x=a,b.")
        by_name.setdefault(name.strip(), []).extend(listed(values))
    return by_name


def reading(texts: list[str] | None) -> "Reading":
    """From --read KEY=VALUE. `missing` may come more than once."""
    from distsens.inputs.job.reader import read_reading

    given: dict[str, Any] = {}
    for key, _, value in (text.partition("=") for text in texts or ()):
        if key == "missing":
            given.setdefault(key, []).append(value)
        else:
            is_count = key in ("header_row", "shards") and value.isdecimal()
            given[key] = int(value) if is_count else value if key == "scratch" else value.replace("\\t", "\t")
    return read_reading(given)


def name_of(path: Path | str) -> Path:
    """The last part of a path or an address, which holds no key."""
    from distsens.inputs.readers.remote import located

    with one_message():
        return Path(located(path).name)


def new_folder(named_after: Path | str) -> Path:
    names = (name_of(named_after).stem + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    return next(path for name in names if not (path := Path("runs", name)).exists())

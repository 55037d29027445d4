"""Commands that fit models."""

from pathlib import Path
from typing import Annotated

import typer

import distsens
from distsens.api.cli.endings import conclude, displayed
from distsens.api.cli.options import (
    TABLE,
    WIDTH,
    Address,
    Data,
    Device,
    Draws,
    Out,
    Read,
    Seed,
    Width,
    Workers,
    listed_values,
    new_folder,
    parse_priors,
    reading,
)
from distsens.distributions import families

app = typer.Typer()

FAMILY_HELP = f"{', '.join(families.FAMILIES)}. Some take a prefix: {', '.join(families.PREFIXES)}."
FAMILY_HELP += f" Default: {families.DEFAULT}. For several responses, give it once or once for each."


@app.command()
def fit(
    data: Annotated[str, typer.Argument(metavar="DATA", help=TABLE)],
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help='As in lme4: "y ~ x + (1 + x | unit)".')],
    family: Annotated[list[str] | None, typer.Option(metavar="F", help=FAMILY_HELP)] = None,
    link: Annotated[
        str | None, typer.Option(metavar="L", help="Such as probit, if not the family's usual one.")
    ] = None,
    trials: Annotated[str | None, typer.Option(metavar="COLUMN", help="A binomial's numbers of trials.")] = None,
    df: Annotated[float | None, typer.Option(metavar="X", help="Degrees of freedom, for student_t or cox.")] = None,
    lower: Annotated[
        float | None, typer.Option(metavar="X", help="A Tobit's lower limit. It is 0 if neither limit is given.")
    ] = None,
    upper: Annotated[float | None, typer.Option(metavar="X", help="A Tobit's upper limit.")] = None,
    task: Annotated[str | None, typer.Option(metavar="COLUMN", help="Which rows a choice was made among.")] = None,
    negative: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="In a choice, an effect that is below zero for all.")
    ] = None,
    positive: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="One that is above zero for all.")
    ] = None,
    ordered: Annotated[
        list[str] | None, typer.Option(metavar="FACTOR=A,B", help="In a choice, levels from the worst to the best.")
    ] = None,
    components: Annotated[
        int | None, typer.Option(metavar="N", help="In a choice, tastes are a mixture of so many normals.")
    ] = None,
    area: Annotated[str | None, typer.Option(metavar="COLUMN", help="Each row's area on a map.")] = None,
    graph: Annotated[Path | None, typer.Option(metavar="FILE", help="Which areas are neighbours.")] = None,
    matrix: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FILE", help="A known covariance, for gr(unit, cov = NAME).")
    ] = None,
    zero: Annotated[str | None, typer.Option(metavar="FORMULA", help='For the chance of an extra zero: "~ x".')] = None,
    dispersion: Annotated[
        str | None, typer.Option(metavar="FORMULA", help='For log sigma or log shape: "~ x".')
    ] = None,
    nonlinear: Annotated[
        list[str] | None, typer.Option(metavar="FORMULA", help='For a parameter of a curve: "Asym ~ 1 + (1 | tree)".')
    ] = None,
    rescor: Annotated[bool | None, typer.Option(help="Whether the errors of several responses are correlated.")] = None,
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="How many times each row counts.")] = None,
    se: Annotated[str | None, typer.Option(metavar="COLUMN", help="Each row's known standard error.")] = None,
    censored: Annotated[str | None, typer.Option(metavar="COLUMN", help="left, none, right or interval.")] = None,
    censored_upper: Annotated[str | None, typer.Option(metavar="COLUMN", help="Where each interval ends.")] = None,
    prior: Annotated[
        list[str] | None, typer.Option(metavar="NAME=TABLE", help="""A prior, as in 'coef={dist="normal",sd=1}'.""")
    ] = None,
    read: Read = None,
    out: Out = None,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
    seed: Seed = None,
    draws: Draws = None,
    width: Width = WIDTH,
) -> None:
    """Fit a formula to a table."""
    matrices = {name.strip(): file.strip() for name, _, file in (text.partition("=") for text in matrix or ())}
    with displayed(out := out or new_folder(data)):
        result = distsens.fit(
            data,
            formula,
            family=family if family and family[1:] else (family or [families.DEFAULT])[0],
            link=link,
            trials=trials,
            dispersion=dispersion,
            df=df,
            lower=lower,
            upper=upper,
            task=task,
            negative=negative or None,
            positive=positive or None,
            ordered=listed_values(ordered, "--ordered") or None,
            components=components,
            area=area,
            graph=graph,
            matrices={name: file or None for name, file in matrices.items()} or None,  # type: ignore[misc]
            zero=zero,
            nonlinear=nonlinear or None,
            rescor=rescor,
            weights=weights,
            se=se,
            censored=censored,
            censored_upper=censored_upper,
            priors=parse_priors(prior) or None,
            read=reading(read).model_dump(exclude_none=True),
            out=out,
            workers=workers,
            device=device,
            seed=seed,
            draws=draws,
            address=address,
        )
    conclude(result, width)


@app.command()
def run(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")],
    data: Data = None,
    out: Out = None,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
    seed: Seed = None,
    draws: Draws = None,
    width: Width = WIDTH,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on, if --out holds this job already.")] = False,
) -> None:
    """Run a job file."""
    folder = out if resume else out or new_folder(job)
    with displayed(folder):
        result = distsens.run(
            job,
            data=data,
            out=folder,
            workers=workers,
            device=device,
            seed=seed,
            draws=draws,
            address=address,
            resume=resume,
        )
    conclude(result, width)


@app.command()
def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    draws: Annotated[int | None, typer.Option(metavar="N", help="Extend the run to this many draws.")] = None,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
    width: Width = WIDTH,
) -> None:
    """Finish a run that was stopped, or extend one."""
    with displayed(folder):
        result = distsens.resume(folder, draws=draws, workers=workers, device=device, address=address)
    conclude(result, width)


@app.command()
def sweep(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="A job file with a [sweep] table.")],
    data: Data = None,
    out: Out = None,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
    seed: Seed = None,
) -> None:
    """Run a grid of jobs on one pool, and gather their tables."""
    with displayed(out := out or new_folder(job)):
        swept = distsens.sweep(job, out=out, data=data, workers=workers, device=device, seed=seed, address=address)
    conclude(swept, WIDTH)

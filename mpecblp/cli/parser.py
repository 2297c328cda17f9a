"""The command's arguments."""

import argparse
from collections.abc import Callable
from typing import Any

import mpecblp
from mpecblp.cli import commands
from mpecblp.cli.experiment import ALL, experiment
from mpecblp.experiments import STUDIES
from mpecblp.files import expanded


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mpecblp",
        description="Estimate random-coefficients logit demand by MPEC or NFXP.",
        epilog="Exit codes: 0 done, 2 bad input, 3 not converged.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mpecblp {mpecblp.__version__}")
    group = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[Any], None], text: str, model: bool = True) -> Any:
        sub = group.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
        )
        sub.set_defaults(run=run)
        if model:
            sub.add_argument("model", type=expanded, metavar="MODEL.toml")
            sub.add_argument("--json", action="store_true", help="print one JSON object")
        return sub

    def workers(sub: Any) -> None:
        either = sub.add_mutually_exclusive_group()
        either.add_argument(
            "--workers", type=int, dest="executor", metavar="N", help="start N local Dask workers"
        )
        either.add_argument(
            "--scheduler", dest="executor", metavar="ADDRESS", help="join a Dask cluster"
        )

    fit = command("fit", commands.fit, "estimate the model in a model file")
    fit.add_argument("--table", metavar="FILE", help="write the table as .tex, .md or .csv")
    workers(fit)

    compare = command("compare", commands.compare, "estimate by MPEC and by each kind of NFXP")
    compare.add_argument("--plot", metavar="FILE.png", help="draw the searches' progress")

    change = command(
        "counterfactual",
        commands.counterfactual,
        "estimate, then simulate a merger or other change",
    )
    change.add_argument(
        "--merge", nargs="+", action="append", metavar="FIRM", help="firms that merge"
    )
    change.add_argument(
        "--draws", type=int, metavar="N", help="add bootstrap intervals from N draws"
    )
    change.add_argument(
        "--failures", choices=["raise", "skip"], help="whether to skip markets without equilibrium"
    )
    change.add_argument("--posterior", action="store_true", help="use the posterior of [sample]")
    change.add_argument(
        "--table", metavar="FILE", help="write the firms' table as .tex, .md or .csv"
    )
    workers(change)

    test = command("conduct", commands.conduct, "estimate, then test between models of conduct")
    for sub in (fit, change, test):
        sub.add_argument("--method", choices=["mpec", "nfxp"], help="override the file's method")

    sample = command("sample", commands.sample, "draw from the Bayesian posterior")
    for name in ("draws", "chains", "seed"):
        sample.add_argument(f"--{name}", type=int, metavar="N", help="override the file's value")
    sample.add_argument("--plot", metavar="FILE.png", help="draw the chains' traces")
    sample.add_argument("--sampler", choices=["hmc", "random_walk"], help="override the file's")
    workers(sample)
    for sub in (fit, sample):
        sub.add_argument("--save", metavar="FILE", help="store the result for mpecblp.load")
    for sub in (fit, change, sample):
        sub.add_argument("--report", metavar="FILE.html", help="write a report with plots")

    study = command("experiment", experiment, "run a published Monte Carlo study", False)
    names = [*STUDIES, ALL]
    study.add_argument("name", choices=names, metavar="NAME", help=", ".join(names))
    study.add_argument(
        "--quick", action="store_true", help="a size that takes a minute or so a study"
    )
    study.add_argument(
        "--out", type=expanded, metavar="DIR", help="default: results/NAME; a run there resumes"
    )
    study.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a setting"
    )
    study.add_argument("--settings", action="store_true", help="print the settings and stop")
    workers(study)

    init = command("init", commands.init, "write a commented model file for a data file", False)
    init.add_argument("data", type=expanded, metavar="DATA")
    init.add_argument("--out", metavar="MODEL.toml", help="default: beside the data; - prints it")
    init.add_argument("--sheet", help="the sheet of a workbook")
    return parser

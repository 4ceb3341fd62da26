"""`theory`, `montecarlo` and `figures`."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qcodes_parity._util.units import parse_quantity
from qcodes_parity.cli.common import (
    Json,
    Overwrite,
    Scheduler,
    Seed,
    Trackers,
    Workers,
    console,
    flip_rate,
    show_progress,
)

if TYPE_CHECKING:
    from qcodes_parity.results import Result

MuTau = Annotated[float | None, typer.Option("--mu-tau", help="Flip rate times measurement time.")]
Tau = Annotated[str | None, typer.Option(metavar="TIME", help="With --mu, in place of --mu-tau.")]
Mu = Annotated[
    str | None, typer.Option(metavar="RATE", help="Flips of each qubit per second: 2e4 or 20kHz.")
]
Precision = Annotated[float, typer.Option(help="Stop at this relative standard error of gamma.")]
Resume = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Keep the progress here, and resume from it.")
]


def theory(
    mu_tau: MuTau = None,
    tau: Tau = None,
    mu: Mu = None,
    gate_time: Annotated[
        str, typer.Option(metavar="TIME", help="Of two CNOTs on ancillas; in seconds with --tau.")
    ] = "4tau",
    as_json: Json = False,
) -> None:
    """Best settings and logical error rates, from the paper's formulas."""
    with console(as_json) as shown:
        from qcodes_parity.theory.overview import overview, overview_in_seconds

        product = _rate(mu_tau, tau, mu)
        seconds = None if tau is None else parse_quantity(tau, "s")
        gates = _in_taus(gate_time, seconds)
        filters, further = overview(product, gates)
        shown.show(filters)
        for key, table in further.items():
            shown.show(table, key)
        if seconds:
            shown.texts.clear()  # only the JSON has both
            for key, table in overview_in_seconds(product, gates, seconds).items():
                shown.show(table, key)


def montecarlo(
    mu_tau: MuTau = None,
    tau: Tau = None,
    mu: Mu = None,
    device: Annotated[
        str | None, typer.Option(help="A preset or device file, in place of the paper's model.")
    ] = None,
    trackers: Trackers = None,
    method: Annotated[str, typer.Option(help="brute, rare, or auto.")] = "auto",
    precision: Precision = 0.04,
    max_shots: Annotated[int | None, typer.Option(help="Stop each tracker here at last.")] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Find boxes and thresholds too.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a plot of F(t).")] = None,
    checkpoint: Resume = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Initial drop and logical error rate, by simulation."""
    with console(as_json) as shown:
        from qcodes_parity.montecarlo.study import simulate
        from qcodes_parity.montecarlo.tuning import simulate_tuned
        from qcodes_parity.theory.formulas import FILTERS

        if plot:
            from qcodes_parity.plots.report import check_figure_target

            check_figure_target(plot, overwrite)
        model: Any = None if device else _rate(mu_tau, tau, mu)
        if device:
            from qcodes_parity.sim_backend import DeviceModel

            if (mu_tau, tau, mu) != (None, None, None):
                raise ValueError("a --device has its own tau and rates; give one or the other")
            model = DeviceModel(device)
        options: dict[str, Any] = {
            "method": method,
            "precision": precision,
            "seed": seed,
            "max_shots": max_shots,
            "checkpoint": checkpoint,
            "scheduler": scheduler,
            "workers": workers,
            "progress": show_progress(),
        }
        run_study = simulate_tuned if tune else simulate
        study = run_study(model, trackers or FILTERS, **options)
        shown.show(study)
        if plot:
            _save_figures({plot: study}, overwrite)
            shown.wrote(figure=plot)


def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the images.")] = Path(
        "figures"
    ),
    precision: Precision = 0.02,
    checkpoint: Resume = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Draw the paper's figures, and set simulation against formula."""
    with console(as_json) as shown:
        from qcodes_parity._util.files import check_target
        from qcodes_parity.montecarlo import paper_figures

        out.mkdir(parents=True, exist_ok=True)
        paths = {
            name: out / f"{name}.png" for name in ("tracking", "fidelity", "settings", "errors")
        }
        for path in paths.values():
            check_target(path, overwrite)
        drawn = paper_figures(
            seed=seed,
            precision=precision,
            checkpoint=checkpoint,
            scheduler=scheduler,
            workers=workers,
            progress=show_progress(),
        )
        shown.show(drawn["table"])
        _save_figures({path: drawn[name] for name, path in paths.items()}, overwrite)
        shown.wrote(**paths)


def _save_figures(figures: "Mapping[Path, Result]", overwrite: bool) -> None:
    """Save or rescue every figure of a long study, even after one of them has failed."""
    from qcodes_parity.plots import save_figure
    from qcodes_parity.storage.rescue import save_or_rescue

    with ExitStack() as saves:
        for path, result in figures.items():
            save = partial(save_figure, result=result, overwrite=overwrite)
            saves.callback(save_or_rescue, path, save)


def _rate(mu_tau: float | None, tau: str | None, mu: str | None) -> float:
    if mu_tau is not None and mu is None and tau is None:
        return mu_tau
    if mu_tau is None and tau is not None and mu is not None:
        seconds = parse_quantity(tau, "s")
        rate = flip_rate(mu)
        if seconds <= 0 or rate <= 0:
            raise ValueError(f"tau and mu must be positive, got {tau} and {mu}")
        return rate * seconds
    raise ValueError("give either --mu-tau, or --tau and --mu")


def _in_taus(time: str, tau: float | None) -> float:
    if time.endswith("tau"):
        return parse_quantity(time, "tau")
    if tau is None or parse_quantity(time, "s") > 1e4 * tau:
        raise ValueError(f"write --gate-time like 4tau, or with --tau like 400ns; got {time}")
    return parse_quantity(time, "s") / tau

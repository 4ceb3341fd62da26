"""The commands that need neither instruments nor data: `theory`, `montecarlo` and `figures`."""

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

# A gate time of more than this many tau is taken for a number that lacks its unit. A choice: it is
# far above any real gate, and far below a bare "400", which would be seconds.
_LONGEST_GATE_IN_TAUS = 1e4

MuTau = Annotated[float | None, typer.Option("--mu-tau", help="Flip rate times measurement time.")]
Tau = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="The measurement time. Give it with --mu, in place of --mu-tau."
    ),
]
Mu = Annotated[
    str | None, typer.Option(metavar="RATE", help="Flips of each qubit per second: 2e4 or 20kHz.")
]
Precision = Annotated[
    float, typer.Option(help="Stop at this relative standard error of the logical error rate.")
]
Resume = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Keep the progress here, and resume from it.")
]


def theory(
    mu_tau: MuTau = None,
    tau: Tau = None,
    mu: Mu = None,
    gate_time: Annotated[
        str,
        typer.Option(
            metavar="TIME",
            help="The time for two CNOTs, in the scheme with ancillas. Write it like 4tau, or with "
            "--tau like 400ns.",
        ),
    ] = "4tau",
    as_json: Json = False,
) -> None:
    """Best settings and logical error rates, from the paper's formulas."""
    with console(as_json) as shown:
        from qcodes_parity.theory.overview import overview, overview_in_seconds

        mu_times_tau = _mu_times_tau(mu_tau, tau, mu)
        tau_in_seconds = None if tau is None else parse_quantity(tau, "s")
        gate_in_taus = _in_taus(gate_time, tau_in_seconds)
        filters, further_tables = overview(mu_times_tau, gate_in_taus)
        shown.show(filters)
        for key, table in further_tables.items():
            shown.show(table, key)
        if tau_in_seconds:
            # The JSON keeps the tables in units of tau too. The text has only those in seconds.
            shown.texts.clear()
            in_seconds = overview_in_seconds(mu_times_tau, gate_in_taus, tau_in_seconds)
            for key, table in in_seconds.items():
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
    max_shots: Annotated[
        int | None,
        typer.Option(help="The most shots for each tracker, even if --precision is not met."),
    ] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Find boxes and thresholds too.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a plot of the fidelity against time.")
    ] = None,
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
        model: Any
        if device:
            from qcodes_parity.sim_backend import DeviceModel

            if (mu_tau, tau, mu) != (None, None, None):
                raise ValueError("a --device has its own tau and rates; give one or the other")
            model = DeviceModel(device)
        else:
            model = _mu_times_tau(mu_tau, tau, mu)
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

    with ExitStack() as saves:  # it runs all of its callbacks, even if one of them raises
        for path, result in figures.items():
            save = partial(save_figure, result=result, overwrite=overwrite)
            saves.callback(save_or_rescue, path, save)


def _mu_times_tau(mu_tau: float | None, tau: str | None, mu: str | None) -> float:
    """The flips of a qubit in one measurement time, from --mu-tau or from --tau and --mu."""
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
    """The --gate-time in units of tau. `tau` is in seconds, if the user gave it."""
    if time.endswith("tau"):
        return parse_quantity(time, "tau")
    if tau is None or parse_quantity(time, "s") > _LONGEST_GATE_IN_TAUS * tau:
        raise ValueError(f"write --gate-time like 4tau, or with --tau like 400ns; got {time}")
    return parse_quantity(time, "s") / tau

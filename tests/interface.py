"""Lists the public interface, one promise a line: `python tests/interface.py names|in-use`.

`names` is what the code declares: names, arguments, flags and the keys of Station and device files,
with their defaults. `in-use` is what shows only at work: attributes, and result and JSON keys.
"""

import contextlib
import dataclasses
import enum
import importlib
import importlib.util
import inspect
import io
import json
import sys
import tempfile
import typing
from pathlib import Path

import h5py
import numpy as np
import pydantic
import typer
from qcodes.instrument import Instrument, InstrumentBase

from qcodes_parity import (
    calibration,
    experiments,
    feedback,
    load_run,
    montecarlo,
    sim_backend,
    storage,
)
from qcodes_parity.cli import app
from qcodes_parity.drivers import Shot
from qcodes_parity.drivers.roles import Roles
from qcodes_parity.drivers.sequencers.lines import LinesWithTones
from qcodes_parity.drivers.sequencers.shfqc_experiment import ShfqcLines
from qcodes_parity.drivers.sequencers.tektronix import AwgLines
from qcodes_parity.sim_backend.device import Device

PACKAGES = """calibration drivers errors experiments feedback montecarlo plots results sim_backend
storage testing theory trackers"""
CONTROLLER_LINES = {"qblox": LinesWithTones, "shfqc": ShfqcLines, "tektronix": AwgLines}


def shown(default):
    if isinstance(default, enum.Enum):
        return default.name
    return "..." if isinstance(default, pydantic.BaseModel) else str(default)


def signature(name, function):
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name in ("self", "cls") or p.name.startswith("_"):
            continue
        position = f" at {place}" if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({p.name}{position})"
        if p.default is not p.empty:
            yield f"{name}({p.name}={shown(p.default)})"


def model_keys(path, model):
    for key, field in model.model_fields.items():
        yield f"{path}.{key}"
        if not field.is_required() and field.default_factory is None:
            yield f"{path}.{key}={shown(field.default)}"
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                yield from model_keys(f"{path}.{key}", kind)


def class_members(path, kind):
    if issubclass(kind, pydantic.BaseModel):
        yield from model_keys(path, kind)
    for base in kind.__mro__:
        if not base.__module__.startswith("qcodes_parity"):
            continue
        members = dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
        for key, member in members.items():
            member = member.__func__ if isinstance(member, classmethod) else member
            if key == "__init__" and member is kind.__init__:
                yield from signature(path, member)
            elif key.startswith(("_", "model_")):
                continue
            elif inspect.isfunction(member):
                yield from signature(f"{path}.{key}", member)
            else:
                yield f"{path}.{key}"


def public_objects():
    for package in ("", *(f".{name}" for name in PACKAGES.split())):
        if importlib.util.find_spec(f"qcodes_parity{package}"):
            module = importlib.import_module(f"qcodes_parity{package}")
            for name in module.__all__:
                yield f"{package}.{name}"[1:], getattr(module, name)


def commands(group, prefix=""):
    for name, command in group.commands.items():
        yield f"{prefix}{name}", command
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix}{name} ")


def names():
    for path, item in public_objects():
        yield from signature(path, item) if inspect.isfunction(item) else [path]
        if inspect.isclass(item):
            yield from class_members(path, item)
    for name, command in commands(typer.main.get_command(app)):
        for p in command.params:
            yield from (f"$ {name} {flag}" for flag in (*p.opts, *p.secondary_opts))
            if not p.required:
                yield f"$ {name} {p.opts[0]}={shown(p.default)}"
    yield from model_keys("station file: readout", Roles)
    for controller, lines in CONTROLLER_LINES.items():
        yield from model_keys(f"station file: {controller}", lines)
    yield from model_keys("device file: device", Device)


def attributes(path, item):
    """Those that exist only on an instance, such as `run.status` or `readout.flux1.bias`."""
    if isinstance(item, InstrumentBase):
        stock = {*vars(InstrumentBase("stock")), *dir(Instrument), "IDN"}  # QCoDeS' to keep
        for key, parameter in item.parameters.items():
            yield f"{path}.{key} [{getattr(parameter, 'unit', '')}]"
        for key, module in item.submodules.items():
            yield from attributes(f"{path}.{key}", module)
        own = [key for key in dir(item) if key not in stock]
    else:
        own = [key for key in dir(item) if key not in dir(pydantic.BaseModel)]
        if dataclasses.is_dataclass(item):
            own += [field.name for field in dataclasses.fields(item)]
    yield from (f"{path}.{key}" for key in own if not key.startswith("_"))


def keys(path, value):
    if isinstance(value, dict):
        for key, item in value.items():
            if key != "checks":
                yield f"{path}/{key}"
                yield from keys(f"{path}/{key}", item)
        # A warning comes and goes with the data, and with the computer's speed.
        for check in value.get("checks", ()):
            yield from (f"{path}/checks/{field}" for field in check)
            if check["passed"]:
                yield f"{path}/checks/{check['name']}"


def command(title, line):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        app([*line.split(), "--json"], standalone_mode=False)
    out = json.loads(printed.getvalue())
    assert "error" not in out or title == "failure", out
    yield from (key for key in keys(f"$ {title} --json: ", out) if "_speed" not in key)


def file_keys(title, path):
    with h5py.File(path) as file:
        found = [f"@{key}" for key in file.attrs]

        def note(name, item):
            fields = getattr(getattr(item, "dtype", None), "names", None) or ()
            if "/panels" not in name:
                found.extend([name, *(f"{name}[{field}]" for field in fields)])
                found.extend(f"{name}@{key}" for key in item.attrs)

        file.visititems(note)
    return [f"{title} file: {key}" for key in found]


def save_labelled_shots(path):
    rng = np.random.default_rng(0)
    prepared = rng.integers(0, 8, 400)
    flipped = rng.choice([0, 1, 2, 4], 400)
    states = np.where(np.arange(120) < 60, prepared[:, None], (prepared ^ flipped)[:, None])
    is_odd = np.stack([(states >> 2 ^ states >> 1) & 1, (states >> 1 ^ states) & 1], axis=-1)
    raw = 40 * (1 - 2 * is_odd + rng.normal(0, 10**0.5, is_odd.shape))
    np.savez(path, raw=raw, prepared=prepared, flipped=flipped, dt=10e-9)


def commands_in_use():
    x = np.linspace(-1, 1, 201)
    line = 1 / (1 + 10j * x) + np.random.default_rng(0).normal(0, 0.01, 201)
    sweep = np.column_stack([6e9 + 5e6 * x, line.real, line.imag])
    np.savetxt("sweep.csv", sweep, delimiter=",", header="frequency (Hz),real,imag", comments="")
    np.save("shots.npy", np.random.default_rng(0).normal(1, 3, (20, 300, 2)))
    save_labelled_shots("labelled.npz")
    shots = "sim --calibration cal.json --shots 100 --tracker bayesian --tracker boxcar"
    lines = {
        "calibrate": "calibrate sim -o cal.json",
        "verify": "verify sim cal.json --apply",
        "check": "check sim --calibration cal.json --raw-folder .",
        "track": "track sim --calibration cal.json --duration 2ms -o run.h5",
        "memory": f"experiment memory {shots} -o memory.h5",
        "injection": f"experiment injection {shots} -o injection.h5",
        "comparison": f"experiment comparison {shots} -o comparison.h5",
        "feedback": "experiment feedback sim --calibration cal.json --shots 40 -o feedback.h5 "
        "--controller published --controller bayesian",
        "export verilog": "export verilog --calibration cal.json --vectors 2000 -o gateware",
        "export q1asm": "export q1asm --calibration cal.json --controller published -o programs",
        "shots": "shots labelled.npz --mu 1e4",
        "flips": "flips run.h5 -o flips.csv",
        "replay": "replay run.h5 --smooth --events e.csv --plot p.png --save-calibration c.json",
        "replay of shots": "replay shots.npy --dt 10ns --tau 100ns --mu 1e4",
        "replay of many": "replay run.h5 absent.h5",
        "info of a run": "info run.h5",
        "info of a calibration": "info cal.json",
        "report": "report run.h5",
        "fit-resonator": "fit-resonator sweep.csv --geometry transmission",
        "theory": "theory --tau 100ns --mu 1e4",
        "montecarlo": "montecarlo --mu-tau 1e-3 --precision 0.2",
        "demo": "demo",
        "failure": "info absent.h5",
    }
    for title, line in lines.items():
        yield from command(title, line)
    for title in ("run", "memory", "injection", "comparison", "feedback"):
        yield from file_keys(title, f"{title}.h5")
    yield from keys("calibration file: ", json.loads(Path("cal.json").read_text(encoding="utf-8")))
    yield "events file: " + Path("e.csv").read_text(encoding="utf-8").splitlines()[0]
    yield "flips file: " + Path("flips.csv").read_text(encoding="utf-8").splitlines()[0]
    for folder in ("gateware", "programs"):
        yield from (f"exported: {file.as_posix()}" for file in Path(folder).iterdir())


def objects_in_use():
    station, saved = sim_backend.simulated_station(), calibration.load_calibration("cal.json")
    saved.apply_to(station.readout)
    experiment = experiments.TrackingExperiment(station.readout, saved, save_raw=True)
    run = experiment.run(1e-3, "again.h5", progress=False)
    study = montecarlo.simulate(1e-3, "boxcar", max_shots=100)
    controller = feedback.make_controller("bayesian", saved)
    shot = Shot(5, 2e-6, readout=True)
    objects = {
        "controller": controller,
        "readout.run_feedback()": station.readout.run_feedback(shot, 2, controller, saved),
        "readout.pulses": station.readout.pulses,
        "replay": experiments.replay(run),
        "run.flip_report()": run.flip_report(),
        **station.components,
        "meter": experiments.ParityMeter("meter", station.readout, saved),
        "chip.truth()": station.chip.truth(),
        "readout.design[0]": station.readout.design[0],
        "readout.homodyne.front_end()": station.readout.homodyne.front_end(),
        "readout.run_shots()": station.readout.run_shots([Shot(0, 1e-6)]),
        "calibration.steps[0]": saved.steps[0],
        "calibrator": calibration.Calibrator(station.readout),
        "experiment.live()": experiment.live(),
        "experiment.live().block": experiment.live().block,
        "run": load_run(run.path),
        "run.trackers[name]": run.trackers["bayesian"],
        "record": storage.open_record("shots.npy", dt=1e-8),
        "study.estimates[name]": study.estimates["boxcar"],
        "device_model": sim_backend.DeviceModel("ideal"),
        "summary.panels[0]": run.summary().panels[0],
        "summary.panels[0].curves[0]": run.summary().panels[0].curves[0],
    }
    for path, item in objects.items():
        yield from attributes(path, item)
    with sim_backend.RehearsalRack() as rack:
        yield from attributes("rack", rack)
        yield from (f"rack.servers[{name}]" for name in rack.servers)
    yield from keys("readout.settings(): ", station.readout.settings())
    yield from keys("run.settings: ", run.settings)
    for name in ("bayesian", "boxcar", "double-threshold", "exponential", "resonator"):
        yield from keys(f"{name}.settings: ", saved.tracker(name).settings)
    for name in ("published", "half-boxcar", "bayesian", "field-aware", "fpga-bayesian"):
        settings = feedback.make_controller(name, saved).settings
        yield from keys(f"controller {name}.settings: ", settings)


def in_use():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return [*commands_in_use(), *objects_in_use()]


if __name__ == "__main__":
    print(*sorted(set({"names": names, "in-use": in_use}[sys.argv[1]]())), sep="\n")

"""The shipped pulse controllers, judged by what is read back from the vendors' own tools."""

import re
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qcodes.parameters import ManualParameter
from ruamel.yaml import YAML

from qcodes_parity._model.shots import PulseSweep
from qcodes_parity.calibration import Calibrator
from qcodes_parity.drivers import Shot, load_station
from qcodes_parity.drivers.sequencers import awg_models, qblox, qblox_cluster, shfqc_experiment
from qcodes_parity.drivers.sequencers.awg_steps import Piece, StepLimits, as_steps
from qcodes_parity.encoding import PARITIES, QUBIT_FLIPS
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import InjectionExperiment, MemoryExperiment, check_station
from qcodes_parity.experiments.shots.asker import Asker
from qcodes_parity.feedback import q1asm
from qcodes_parity.sim_backend import DeviceModel, load_device, physics, simulated_station
from qcodes_parity.sim_backend.controllers import q1, stations
from qcodes_parity.sim_backend.instruments import SimulatedChip
from qcodes_parity.testing import check_digitizer, check_sequencer
from support import ROOT
from support.controllers import AWG70000, lasting, open_steady
from support.racks import wiring_of

RATES = {"qblox": 1e9, "shfqc": 2e9, "tektronix": 1.2e9, "awg70000": 2.5e9}
THREE = ["qblox", "shfqc", "tektronix"]

pytestmark = pytest.mark.slow  # for the vendors' packages to load


@pytest.fixture(autouse=True)
def _awg70000(monkeypatch):
    monkeypatch.setitem(stations.CONTROLLERS, "awg70000", AWG70000)


@pytest.fixture
def steady(tmp_path):
    return partial(open_steady, tmp_path)


def syndromes(station, shots, repetitions=2):
    """Each shot's late parities, from the distance to a ground state's signal; and the readouts."""
    readout = station.readout
    ends = readout.run_shots([Shot(s, shots[0].duration) for s in (0, 2)], 20).signal
    even, odd = ends[:, :, -ends.shape[2] // 2 :].mean(axis=(0, 2))
    data = readout.run_shots(shots, repetitions)
    late = data.signal[:, :, -data.signal.shape[2] // 3 :].mean(axis=2)
    return np.sign(((late - (even + odd) / 2) / (even - odd)).real), data.readouts


def random_shots(rng, rate, duration, count):
    shots = []
    for _ in range(count):
        slots = rng.choice(int(duration / 3 / 100e-9), rng.integers(0, 4), replace=False)
        times = np.round((slots * 100e-9 + rng.uniform(0, 50e-9, len(slots))) * rate) / rate
        flips = tuple((time, rng.integers(1, 8)) for time in times)
        shots.append(Shot(rng.integers(0, 8), duration, flips, readout=True))
    return shots


def final_state(shot):
    return np.bitwise_xor.reduce([shot.prepare, *(mask for _, mask in shot.flips)])


@pytest.mark.parametrize("kind", RATES)
def test_random_shots_are_read_back_on_time_and_end_as_meant(kind, steady):
    station = steady(kind, qubit2={"delay": "-20 ns"})
    rate, duration = RATES[kind], round(6e-6 / lasting(station, 1)) * lasting(station, 2)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        shots, repetitions = random_shots(rng, rate, duration, 1 + 4 * seed), 3 - seed
        parities, readouts = syndromes(station, shots, repetitions)
        played = wiring_of(station).played
        for q, bit in enumerate(QUBIT_FLIPS):
            asked = [
                trigger + time - 20e-9 * (q == 1)
                for trigger, shot in zip(played.triggers, shots * repetitions, strict=True)
                for time, mask in ((-40e-9, shot.prepare), *shot.flips)
                if mask & bit
            ]
            found = np.sort([t for burst in played.drives[q] for t in burst.starts])
            if kind == "awg70000":  # its channels are shared
                assert all(abs(found - time).min() < 0.01 / rate for time in asked)
            else:
                assert found == pytest.approx(asked, abs=0.01 / rate, rel=0)
        if kind != "awg70000":
            finals = [final_state(shot) for shot in shots]
            assert readouts.tolist() == [finals] * repetitions
            assert parities.tolist() == [[list(PARITIES[s]) for s in finals]] * repetitions


@pytest.mark.parametrize("kind", ["qblox", "shfqc"])
def test_drag_and_given_samples_arrive_as_they_were_defined(kind, steady):
    own = [[0.2, -0.1], [0.9, 0.3], 0.5, [0.1, 0.4]] * 8
    station = steady(kind, qubit1={"drag": "0.5 ns"}, qubit2={"duration": None, "samples": own})
    station.readout.run_shots([Shot(0b110, lasting(station))])
    (first,), (second,), _ = wiring_of(station).played.drives
    slope = np.gradient(first.samples.real) * RATES[kind]
    assert first.samples.imag[1:-1] == pytest.approx(0.5e-9 * slope[1:-1], abs=1e-4)
    assert second.samples[:3] / 0.3 == pytest.approx([0.2 - 0.1j, 0.9 + 0.3j, 0.5], abs=1e-4)


@pytest.mark.parametrize("kind", ["shfqc", "tektronix"])
def test_a_sweep_plays_the_pulses_that_retuning_would(kind, steady):
    station = steady(kind)
    controller, shot = station.controller, Shot(0b100, lasting(station, 8))
    frequency, amplitude = controller.qubit_tuning(1)
    tunings = [(frequency + 9e6 * k, amplitude * (1 - k / 7)) for k in (2, -3, 0, 1)]

    def spectra():
        """Of each pulse that qubit 1 got, in the order of time, around its frequency."""
        bursts = sorted(wiring_of(station).played.drives[0], key=lambda burst: burst.starts[0])
        probes = frequency + np.linspace(-60e6, 60e6, 13)
        return [
            abs(np.exp(-2j * np.pi * np.outer(probes - b.carrier, times)) @ b.samples)
            for b in bursts
            for times in [np.arange(len(b.samples)) / b.rate]
        ]

    with station.readout.pumping():
        station.readout.run_shots(PulseSweep(shot, 1, tuple(tunings)), 2)
        swept = spectra()
        assert controller.qubit_tuning(1) == (frequency, amplitude)
        for tuning, spectrum in zip(tunings, swept, strict=True):
            controller.tune_qubit(1, *tuning)
            station.readout.run_shots([shot])
            assert spectra()[0] == pytest.approx(spectrum, abs=1e-3 * spectrum.max())
    with pytest.raises(ValueError, match="limit"):
        controller.load_sweep(shot, 1, [(frequency, 0.1), (frequency, 1.5)], 1)


def test_an_iq_pair_has_one_sideband(steady):
    port = {"port": {"channel": 1, "quadrature": 2}}
    station = steady("tektronix", qubit1=port, qubit2={"port": {"channel": 3}})
    station.readout.run_shots([Shot(0b100, lasting(station))])
    step = next(e for e in station.awg.visa_handle.elements if e.tracks[0][0].any())
    spectrum = abs(np.fft.fft(step.tracks[0][0] + 1j * step.tracks[1][0], 1200))
    assert spectrum.argmax() * 1e6 == pytest.approx(5.355e9 - 5.05e9, abs=1.5e6)
    assert spectrum[600:].max() < 0.02 * spectrum.max()


@pytest.mark.parametrize(
    "kind", ["tektronix", *(pytest.param(kind, marks=pytest.mark.exhaustive) for kind in THREE[:2])]
)
def test_the_contracts_and_both_experiments(kind, tmp_path):
    """benchmarks/controllers.py does this after a whole calibration, with many more shots."""
    station = simulated_station(f"{kind}:ideal", 2)
    readout = station.readout
    calibration = Calibrator(readout).calibrate_signals()
    assert calibration.tau == pytest.approx(100e-9, rel=0.05)
    assert check_digitizer(readout, calibration).failures == []
    assert check_sequencer(readout, calibration).failures == []
    memory = MemoryExperiment(readout, calibration, "bayesian", shots=200)
    for t1 in memory.run(tmp_path / "m.h5", progress=False).t1.values():
        assert abs(t1.value - 50e-6) < 4 * t1.error
    if kind == "qblox":  # which is the quickest to read back 432 different shots
        injection = InjectionExperiment(readout, calibration, "bayesian", shots=200)
        table = injection.run(tmp_path / "i.h5", progress=False).table
        assert table["bayesian: qubit2"]["efficiency"].value > 0.85


@pytest.mark.parametrize("kind", THREE)
@pytest.mark.parametrize("fault", ["frequency", "channel", "delay"])
def test_a_wrong_number_spoils_the_physics(kind, fault, steady):
    given = steady(kind).controller._given
    changes = {
        "frequency": {"qubit1": {"frequency": given["qubit1"]["frequency"] - 80e6}},
        "channel": {"qubit1": given["qubit2"], "qubit2": given["qubit1"]},
        "delay": {"qubit1": {"delay": "-100 us"}},
    }[fault]
    station = steady(kind, **changes)
    assert (readouts_of_xii(station) & 4).mean() < 0.2


def readouts_of_xii(station):
    return station.readout.run_shots([Shot(0b100, lasting(station), readout=True)], 30).readouts


def test_faults_in_the_drivers_themselves_show(steady, monkeypatch):
    station, program = steady("qblox"), q1asm.periodic_program
    with monkeypatch.context() as patch:
        patch.setattr(
            q1asm, "periodic_program", lambda *a: program(*a).replace("add R0,1,R0", "nop")
        )
        with pytest.raises(AcquisitionError, match="bins just once"):
            readouts_of_xii(station)
    with monkeypatch.context() as patch:
        patch.setattr(q1asm, "periodic_program", lambda *a: program(*a).replace("play", "plya"))
        with pytest.raises(RuntimeError, match="Assembly failed"):
            readouts_of_xii(station)
    with monkeypatch.context() as patch:
        patch.setattr(qblox, "SHORTEST_BIN", 4)
        with pytest.raises(AcquisitionError, match="ACQ_BINNING_FIFO_ERROR"):
            readouts_of_xii(steady("qblox", bin="100 ns"))

    def coherence(station):
        signal = station.readout.run_shots([Shot(0, lasting(station))] * 5, 20).signal[..., 0]
        return abs(signal.mean()) / abs(signal).mean()

    whole = coherence(station := steady("shfqc"))
    monkeypatch.setattr(shfqc_experiment, "_turned", lambda frequency, times: 1 + 0 * times)
    assert coherence(station) < 0.3 * whole
    whole = coherence(steady("tektronix"))
    assert (
        coherence(steady("tektronix", trigger_grid="10 ns", acquisition_delay="170 ns"))
        < 0.5 * whole
    )


@pytest.mark.parametrize(
    ("kind", "changes", "flips", "samples", "limit"),
    [
        ("qblox", {"bin": "200 ns"}, (), 9, "limits of 300 ns"),
        ("qblox", {"bin": "302 ns"}, (), 9, "grid of 4 ns"),
        ("qblox", {}, ((1.0005e-6, 2),), 9, "grid of 1 ns"),
        ("qblox", {}, ((1e-6, 2), (1.02e-6, 6)), 9, "qubit 2 overlap.*limit of 40 ns"),
        ("qblox", {}, (), 1_600_000, "limit is 1499998 bins"),
        ("qblox", {}, tuple((k * 1e-7, 1) for k in range(13_000)), 5000, "program memory"),
        ("qblox", {"qubit1": {"frequency": 6e9}}, (), 9, "limit of 500 MHz"),
        ("qblox", {"qubit1": {"port": {"slot": 2, "sequencer": 1}}}, (), 9, "a sequencer each"),
        ("qblox", {"qubit1": {"port": {"slot": 3, "sequencer": 0}}}, (), 9, "no module in slot 3"),
        (
            "qblox",
            {"tone12": {"port": {"slot": 4, "sequencer": 3, "output": 1}}},
            (),
            9,
            "be a QRM",
        ),
        ("qblox", {"tone12": {"full_scale": -19}}, (), 9, "full scale, over the limit"),
        ("shfqc", {"bin": "16 ns"}, (), 9, "limits of 32 ns"),
        ("shfqc", {"bin": "32 ns", "bin_gap": 0}, (), 9, "32 bins, over the limit of 16"),
        ("shfqc", {}, ((1.0002e-6, 2),), 9, "grid of 0.5 ns"),
        ("shfqc", {}, (), 200_000, "limit is 65536 bins"),
        ("shfqc", {"qubit2": {"oscillator": 5e9}}, (), 9, "share one oscillator"),
        ("shfqc", {"qubit3": {"oscillator": 5.3e9}}, (), 9, "grid of 200 MHz"),
        ("tektronix", {}, ((0.2004e-6, 2),), 9, "grid of 0.8333 ns"),
        ("tektronix", {"qubit1": {"port": {"channel": 5}}}, (), 9, "limit of 4"),
        ("tektronix", {"qubit1": {"duration": "41 ns"}}, (), 9, "pulse's duration"),
        ("tektronix", {"readout": {"oscillator": 6.45e9}}, (), 9, "move the readout's oscillator"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_done_is_refused_before_anything_is_played(
    kind, changes, flips, samples, limit, steady
):
    station = steady(kind, **changes)
    with pytest.raises(ValueError, match=limit):
        station.readout.run_shots([Shot(7, lasting(station, samples), flips, readout=True)])
    assert station.chip.model.clock == 0


@pytest.mark.parametrize("kind", THREE)
def test_work_is_split_to_fit_and_comes_back_in_order(kind, steady, monkeypatch):
    station = steady(kind)
    if kind == "qblox":
        station.controller._max_bins = 300
    monkeypatch.setattr("qcodes_parity.drivers.sequencers.shfqc._RESULTS", 150)
    monkeypatch.setattr(awg_models.Awg5014, "most_steps", 18)
    duration = round(10e-6 / lasting(station, 1)) * lasting(station, 1)
    states = [5, 0, 3, 6, 1, 7, 2]
    shots = [Shot(state, duration, readout=True) for state in states]
    parities, readouts = syndromes(station, shots, 3)
    assert len(wiring_of(station).played.triggers) < 21
    assert readouts.tolist() == [states] * 3
    assert parities.tolist() == [[list(PARITIES[state]) for state in states]] * 3


def test_the_laboratorys_own_parameters_are_followed_and_never_set(steady):
    f01 = ManualParameter("f01", unit="GHz", initial_value=5.355)
    station = steady("qblox", qubit1={"frequency": f01})
    assert readouts_of_xii(station).min() == 4
    station.controller.tune_qubit(1, 5.2e9, 0.3)
    assert (readouts_of_xii(station).max(), f01()) == (0, 5.355)
    with pytest.raises(ValueError, match="limit"):
        station.controller.tune_qubit(1, 5.355e9, 1.2)
    assert station.controller.qubit_tuning(1) == (5.2e9, 0.3)
    f01(5.3551)
    assert station.controller.qubit_tuning(1)[0] == pytest.approx(5.3551e9)


def test_the_cluster_keeps_to_its_sequencers_and_falls_silent(steady, monkeypatch):
    station = steady("qblox")
    cluster = station.cluster
    others = [cluster.module6.sequencer5, cluster.module2.sequencer4, cluster.module4.sequencer1]
    before = [other.snapshot(update=True) for other in others]
    readouts_of_xii(station)
    assert not cluster.sounding

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(qblox_cluster, "_wait_for", interrupt)
        with pytest.raises(KeyboardInterrupt):
            readouts_of_xii(station)
    for own in [*cluster.module6.sequencers[:5], cluster.module2.sequencer0]:
        assert (own.connect_out0(), own.sync_en()) == ("off", False)
    for other, was in zip(others, before, strict=True):
        now = other.snapshot(update=True)["parameters"]
        assert all(
            now[key].get("value") == old.get("value") for key, old in was["parameters"].items()
        )
    assert readouts_of_xii(station).min() == 4


def test_the_cluster_listens_to_pumps_that_are_not_its_own(steady):
    station = steady("qblox")
    station.cluster._external_pumps, controls = True, station.chip.model.controls
    station.controller.tone12.output(False), station.controller.tone23.output(False)
    parities, _ = syndromes(station, [Shot(state, lasting(station)) for state in range(8)])
    assert (parities[0].tolist(), controls.output) == ([list(p) for p in PARITIES], [True, True])


def test_the_shfqc_keeps_to_its_channels_and_falls_silent(steady, monkeypatch):
    from laboneq.controller.devices.zi_emulator import DevEmu

    written, put = {}, DevEmu.set
    monkeypatch.setattr(
        DevEmu,
        "set",
        lambda self, path, value: (written.update({path: value}), put(self, path, value))[1],
    )
    station = steady("shfqc")
    readouts_of_xii(station)
    outputs = [f"sgchannels/{k}/output/on" for k in (0, 1, 2, 4, 5)] + ["qachannels/0/output/on"]
    assert [written[node] for node in outputs] == [1] * 6
    with monkeypatch.context() as patch:
        patch.setattr(shfqc_experiment, "means", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            readouts_of_xii(station)
    assert [written[node] for node in outputs] == [0] * 6
    readouts_of_xii(station)
    assert [written[node] for node in outputs] == [1] * 6
    assert [node for node in written if node.startswith("sgchannels/3/output")] == []


@pytest.mark.parametrize("kind", ["tektronix", "awg70000"])
def test_an_awg_is_loaded_only_when_it_must_be_and_always_stopped(kind, steady, monkeypatch):
    station = steady(kind)
    awg, shots = station.awg.visa_handle, [Shot(0b010, lasting(station), readout=True)]
    with station.readout.pumping():
        for _ in range(2):
            queries = awg.queries
            assert station.readout.run_shots(shots, 5).readouts.tolist() == [[2]] * 5
        # Two ask which sequence it has, one for its errors, and one whether it has stopped.
        assert (awg.uploads, awg.queries - queries, awg.is_running) == (1, 4, False)
        awg._setup_name = awg._values["SOURCE1:CASSET"] = '"the laboratory\'s own"'
        monkeypatch.setattr(wiring_of(station), "play", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            station.readout.run_shots(shots, 5)
    assert (awg.uploads, awg.is_running) == (2, False)


def test_an_awg5014_does_not_switch_off_a_channel_that_is_not_its_own(steady):
    station = steady("tektronix", readout=None)
    station.awg.ch4.state(1)
    with pytest.raises(ValueError, match="channel 4 of awg is on"):
        station.readout.run_shots([Shot(0, lasting(station))])
    assert station.awg.ch4.state() == 1


@given(
    starts=st.lists(
        st.tuples(st.integers(0, 5000), st.integers(0, 2), st.integers(1, 90)), min_size=1
    ),
    length=st.integers(1400, 3000),
)
def test_steps_add_up_to_the_timeline(starts, length):
    limits, timeline = StepLimits(32, 4, 7), np.zeros((3, 4 * length))
    pieces = [Piece(start, track, np.arange(1.0, size + 1)) for start, track, size in starts]
    for start, track, samples in pieces:
        timeline[track, start : start + len(samples)] += samples
    steps = as_steps(pieces, 3, 4 * length, limits)
    assert np.array_equal(np.hstack([np.tile(*step) for step in steps]), timeline)
    assert all(w.shape[1] >= 32 and w.shape[1] % 4 == 0 and 1 <= n <= 7 for w, n in steps)


@given(
    gaps=st.lists(
        st.sampled_from([40, 41, 64_999, 65_000, 65_001, 65_003, 130_002, 999_999]),
        min_size=2,
        max_size=6,
    )
)
def test_waits_of_any_length_add_up_in_q1simulator(gaps):
    *times, period = np.cumsum(gaps).tolist()
    program = q1asm.periodic_program([q1asm.pulse(time) for time in times], period, 7, 1)
    waves = {name: {"index": k, "data": [0.5] * 40} for k, name in enumerate("IQ")}
    found = q1.read_back({"program": program, "waveforms": waves}, False)
    assert (found.count, found.period, found.errors) == (7, period, ())
    assert np.subtract(found.plays[0, 1], 400).tolist() == times


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("gs200_qblox", "qblox"),
        ("gs200_shfqc", "shfqc"),
        ("gs200_sgs100a_alazar_tektronix", "tektronix"),
    ],
)
@pytest.mark.parametrize("through_parity_resonators", [False, True])
def test_a_shipped_file_drives_the_chip(name, kind, through_parity_resonators, tmp_path):
    """Only the vendors' connections and the sources are exchanged."""
    chip = SimulatedChip("chip", stations.CONTROLLERS[kind].adapted(load_device("published")))
    text = (ROOT / "drivers" / f"{name}.yaml").read_text(encoding="utf-8")
    if through_parity_resonators:  # the commented example replaces the readout before it
        text = re.sub(r"(?m)^ {6}readout:\n( {8}.*\n)+.*\n", "", text)
        text = re.sub(r"(?m)^ {6}# (?=readout:|  )", " " * 6, text)
    config = YAML(typ="safe").load(text)
    emulated = stations.__package__
    kept = ("cluster", "qblox", "shfqc", "awg", "digitizer", "sequencer", "readout")
    entries = {key: config["instruments"][key] for key in kept if key in config["instruments"]}
    roles = entries["readout"]["init"]
    for flux in ("flux1", "flux3"):
        roles[flux] = {"level": f"chip.{flux}.voltage", "limits": [-0.8, 0.8], "step": 1, "rate": 1}
    if kind == "qblox":
        entries["cluster"] = {"type": f"{emulated}.qblox.EmulatedCluster", "init": {"chip": "chip"}}
    elif kind == "shfqc":
        entries["shfqc"]["type"] = f"{emulated}.shfqc.EmulatedShfqc"
        entries["shfqc"]["init"]["chip"] = "chip"
    else:
        del entries["awg"]["address"]
        entries["awg"]["type"] = f"{emulated}.tektronix.EmulatedAwg5014"
        entries["digitizer"] = {
            "type": f"{emulated}.tektronix.AwgTriggeredDigitizer",
            "init": {"chip": "chip", "awg": "awg"},
        }
        roles["homodyne"]["decimation"] = 4
        for channel in ("12", "23"):
            keys = ("frequency", "power", "output")
            roles[f"pump{channel}"] = {key: f"chip.pump{channel}.{key}" for key in keys} | {
                "max_power": -10
            }
            del roles[f"oscillator{channel}"]
    YAML().dump({"instruments": entries}, tmp_path / "station.yaml")
    station = load_station(tmp_path / "station.yaml")
    if through_parity_resonators:
        if kind == "tektronix":
            station.digitizer.readout_oscillator = 6.45e9
        lines = physics.resonances(chip.model.device, chip.model.controls.bias)
        for pump, frequency in zip(station.readout.pumps, lines[:, 0b010], strict=True):
            pump.frequency(round(frequency, -3))
        calibration = DeviceModel("published").calibration.model_copy(
            update={"dt": lasting(station, 1)}
        )
        asker = Asker(station.readout, calibration)
        assert [tone.frequency for tone in asker.tones] == pytest.approx(lines[:, 0], abs=0.3e6)
        shots = asker.questions([Shot(state, lasting(station, 2)) for state in range(8)])
        usual = [np.bincount(c).argmax() for c in station.readout.run_shots(shots, 60).readouts.T]
        mapped = [shot.prepare ^ shot.asked for shot in shots]
        assert usual == [4 * bool(state & 0b110) + bool(state & 0b011) for state in mapped]
        return
    assert [c for c in check_station(station.readout).failures if "speed" not in c.name] == []
    shots = [Shot(state, lasting(station, 2), readout=True) for state in range(8)]
    readouts = station.readout.run_shots(shots, 30).readouts
    assert [np.bincount(column).argmax() for column in readouts.T] == list(range(8))
    assert chip.model.controls.frequency[0] == station.readout.pump12.frequency()


def test_no_vendor_is_needed_until_it_is_used():
    code = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['laboneq', 'qblox_instruments', 'q1simulator']))\n"
        "from qcodes_parity.cli import app\n"
        "app(['check', 'sim:shfqc'])"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "extra [shfqc]" in ended.stderr


def test_baseband_modules_take_their_settings(steady, tmp_path, monkeypatch):
    """Only the vendor's dummy judges these, with results that it is handed."""
    from qblox_instruments import Cluster, ClusterType, DummyBinnedAcquisitionData

    monkeypatch.chdir(tmp_path)
    station = steady("qblox", readout=None)
    kinds = {2: ClusterType.CLUSTER_QCM, 4: ClusterType.CLUSTER_QCM, 6: ClusterType.CLUSTER_QRM}
    station.controller._cluster = cluster = Cluster("baseband", dummy_cfg=kinds)
    bins = [DummyBinnedAcquisitionData((30.0 * k, -75.0), 0, 1) for k in range(4)]
    for sequencer in cluster.module6.sequencers[:2]:
        sequencer.set_dummy_binned_acquisition_data("bins", bins)
    signal = station.readout.run_shots([Shot(7, 1.2e-6)]).signal[0, 0, :, 0]
    assert signal / 2**23 == pytest.approx(np.arange(4) * 0.1 - 0.25j, abs=1e-6)
    second = cluster.module2.sequencer1
    assert [second.parameters[f"connect_out{k}"]() for k in range(4)] == ["off", "off", "I", "Q"]
    assert cluster.module6.sequencer0.connect_acq_Q() == "in1"

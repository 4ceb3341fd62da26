"""A stand-in for the LabOne data server, beneath the real zhinst-toolkit and zhinst-qcodes."""

import json

import numpy as np

SERIAL, CLOCKBASE, VOLTS_PER_CODE = "dev1", 1.8e9, 1e-5


class DataServer:
    """`script` holds what to do to successive polls: "drop", "throw", "flag" or None.

    Once `instrument` is a simulated chip, its sequencer's shots show, with bit 1 as their trigger.
    """

    host, port = "127.0.0.1", 8004

    def __init__(self, chip):
        self.chip, self.script, self.subscribed = chip, [], set()
        self.instrument = None
        self.rate = chip.device.digitizer.sample_rate
        self.values = {f"/{SERIAL}/clockbase": CLOCKBASE}
        for k in (0, 1):
            self.values[f"/{SERIAL}/demods/{k}/rate"] = self.rate
            self.values[f"/{SERIAL}/demods/{k}/enable"] = 1.0

    def getString(self, path):
        if path == "/zi/devices":
            return json.dumps({SERIAL.upper(): {"INTERFACE": "1GbE", "INTERFACES": "1GbE"}})
        endings = {
            "devtype": "MFLI",
            "connected": SERIAL,
            "visible": SERIAL,
            "dataserver": "LabOne",
        }
        return endings.get(path.rsplit("/")[-1], "")

    def listNodesJSON(self, path, **_):
        nodes = dict.fromkeys(self.values, "Double")
        nodes |= {f"/{SERIAL}/demods/{k}/sample": "ZIDemodSample" for k in (0, 1)}
        if "zi" in path:
            nodes = {"/zi/about/version": "String"}
        about = {"Description": "", "Properties": "Read", "Unit": "None"}
        return json.dumps({n: {"Node": n.upper(), "Type": t, **about} for n, t in nodes.items()})

    def getDouble(self, path):
        return self.values[path.lower()]

    def get(self, path, **_):
        return {path.lower(): {"timestamp": [0], "value": [self.values[path.lower()]]}}

    def connectDevice(self, *_):
        pass

    def subscribe(self, path):
        self.subscribed.add(path.lower())

    def unsubscribe(self, path):
        self.subscribed.discard(path.lower())

    def sync(self):
        self._blocks, self._next, self._late = self._codes(), 0, None

    def _codes(self):
        """Blocks of codes, each with its trigger field."""
        resting = self.chip.stream(5000)
        yield next(resting)[0], np.zeros(5000, "u4")
        if self.instrument and self.instrument.playing:
            shots, repetitions, reset_time = self.instrument.playing
            samples = round(shots[0].duration * self.rate) + 9
            if repetitions == len(shots) == 1:  # a stream's preparation
                samples = 100_000
            codes, _, self.instrument.readouts = self.chip.play(
                shots, repetitions, samples, reset_time
            )
            bits = np.resize(np.where(np.arange(samples) < 3, 0b11, 0b01), codes.shape[:2])
            codes, bits = codes.reshape(-1, 2, 2), bits.astype("u4").ravel()
            pieces = len(codes) // 200_001 + 1
            yield from zip(np.array_split(codes, pieces), np.array_split(bits, pieces), strict=True)
        for codes, _ in resting:
            yield codes, np.zeros(len(codes), "u4")

    def poll(self, *_, flags, **__):
        assert flags == 12
        (codes, bits), first = next(self._blocks), self._next
        codes = codes * VOLTS_PER_CODE
        self._next += len(codes)
        action = self.script.pop(0) if self.script else None
        if action == "throw":
            raise EOFError
        stamps = (10**15 + (first + np.arange(len(codes))) * round(CLOCKBASE / self.rate)).astype(
            "u8"
        )
        data = [
            {"timestamp": stamps, "x": codes[:, k, 0], "y": codes[:, k, 1], "trigger": bits}
            for k in (0, 1)
        ]
        if action == "drop":
            data[0] = {key: np.delete(v, slice(100, 130)) for key, v in data[0].items()}
        # The second demodulator's last samples always come one poll late.
        late, self._late = self._late, {key: v[-7:] for key, v in data[1].items()}
        data[1] = {
            k: np.concatenate([late[k], v[:-7]]) if late else v[:-7] for k, v in data[1].items()
        }
        data[0]["time"] = {"dataloss": action in ("drop", "flag")}
        return {f"/{SERIAL}/demods/{k}/sample": data[k] for k in (0, 1)}

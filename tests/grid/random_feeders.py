"""Seeded OpenDSS scripts: a small feeder, edits to it, and now and then one planted mistake."""

import random
from typing import NamedTuple

from script_writer import Writer

PATTERNS = (r"^\D+$", r"\d", r"^\S+\d$", r"\w+_\W?", ".*", "^SHOP", "[a-h]+$", "[A-H]_", r"mill|\d\d", r"\Bo")
LOAD_NAMES = ("shop", "Mill_2", "17", "house_b", "farm", "x9", "school", "pump-3")
MISTAKES = (
    ("New Load.bad bus1=b1 wattage=3", "wattage"),
    ("New Line.bad bus1=b1 bus2=far linecode=absent", "absent"),
    ("New Laod.bad bus1=b1", "laod"),
    ("Nwe Load.bad bus1=b1", "Nwe"),
    ("Redirect absent.dss", "cannot find the file 'absent.dss'"),
    ("New Capacitor.bad bus1=b1 kvar=(file=absent.csv)", "cannot find the file 'absent.csv'"),
    ("New Load.bad bus1=b1 kw=@undefined", "@undefined"),
    ("Load.absent.kw=3", "no element 'load.absent'"),
    ("var @go=DOScmd\n@go echo", "shell command"),
    ("New Generator.bad bus1=b1\ncalcv\nuserm=mine.dll", "program library"),
    ("New PVSystem.bad bus1=b1 class=1 mine.dll", "program library"),
    ("New Monitor.bad line.l1 0", "terminal is counted from 1"),
    ("Set Frequency=45", "solved at 45 Hz"),
)


class Generated(NamedTuple):
    master: object
    cause: str | None
    """Words that the refusal must hold, if a mistake was planted."""


def generate(seed, folder):
    """Write the script of this seed into an empty folder."""
    return _Feeder(random.Random(seed), folder).write()


class _Feeder:
    def __init__(self, chance, folder):
        self.chance, self.out = chance, Writer(chance, folder)
        self.kv = chance.choice([4.16, 11.0, 12.47, 22.0])
        self.levels, self.buses, self.loads = [self.kv], ["b0"], []

    def real(self, low, high):
        return round(self.chance.uniform(low, high), 3)

    def power(self, low=10, high=60):
        return round(self.real(low, high) * self.kv**2 / 30, 2)

    def bus(self):
        return self.chance.choice(self.buses[1:])

    def new(self, target, **properties):
        self.out.maybe_change_file()
        self.out.element("new", target, **properties)

    def write(self):
        chance, out = self.chance, self.out
        if chance.random() < 0.1:
            out.line("New Circuit.earlier basekv=33\nNew Load.earlier bus1=sourcebus kw=500")
            out.set(earthmodel=chance.choice(["carson", "deri"]), loadmult=3.0)
        out.command("clear")
        if chance.random() < 0.3:
            out.set(defaultbasefrequency=50)
        self.network()
        parts = [
            self.capacitor,
            self.generator,
            self.pv,
            self.storage,
            self.shape,
            self.secondary,
            self.meter,
        ]
        for part in chance.sample(parts, chance.randint(1, 4)):
            part()
        for _ in range(chance.randint(0, 3)):
            self.change()
        if chance.random() < 0.9:
            out.set(voltagebases=self.levels)
            out.command("calcvoltagebases")
        out.set(maxiterations=100, maxcontroliter=100)
        for _ in range(chance.randint(0, 3)):
            chance.choice([self.change, self.change, self.study])()
        mistake, cause = chance.choice(MISTAKES) if chance.random() < 0.05 else ("", None)
        out.line(mistake)
        return Generated([out.leave() for _ in list(out.open)][-1], cause)

    def network(self):
        chance, kv, pu = self.chance, self.kv, self.real(0.99, 1.04)
        if chance.random() < 0.5:
            self.new("circuit.c", bus1="b0", basekv=kv, pu=pu, angle=30.0, mvasc3=900.0, mvasc1=800.0)
        else:
            self.levels.append(115.0)
            self.new("circuit.c", bus1="hv", basekv=115.0, pu=pu)
            sides = {"buses": ["hv", "b0"], "conns": ["delta", "wye"], "kvs": [115.0, kv], "kvas": [9e3, 9e3]}
            taps = chance.choice([{}, {"wdg": 2, "maxtap": 1.05, "mintap": 0.93, "numtaps": 12}])
            self.new("transformer.sub", phases=3, windings=2, **sides, xhl=self.real(4, 8), **taps)
            control = {"vreg": self.real(118, 127), "band": 2.5, "ptratio": round(kv * 4.811, 3)}
            trace = chance.choice([{}, {"tapdelay": 2.0, "debugtrace": "no", "maxtapchange": 1}])
            self.new("regcontrol.sub", transformer="sub", winding=2, **control, **trace)
        self.new("linecode.seq", nphases=3, r1=self.real(0.2, 0.5), x1=0.6, r0=0.8, x0=1.7, units="km")
        matrices = {"rmatrix": ".4|.1 .4|.1 .1 .41", "xmatrix": ".9|.4 .9|.3 .4 .9"}
        self.new("linecode.full", nphases=3, units="mi", **matrices)
        self.new("wiredata.w", rac=0.3, runits="km", gmrac=0.007, gmrunits="m", radius=0.01, radunits="m")
        self.out.line("New LineSpacing.s nconds=3 nphases=3 x=[-1 0 1.2] h=[9 10 9] units=m")
        self.out.line("New LineGeometry.g nconds=3 nphases=3 spacing=s wires=[w w w]")
        for number in range(1, chance.randint(3, 6)):
            ends, length = {"bus1": chance.choice(self.buses), "bus2": f"b{number}"}, self.real(0.3, 2.5)
            kind = chance.choice([{"linecode": "seq"}, {"linecode": "full"}, {"geometry": "g"}])
            self.new(f"line.l{number}", **ends, **kind, length=length, units="km")
            self.buses.append(f"b{number}")
        self.new("line.tie", bus1="b0", bus2=self.buses[-1], linecode="seq", length=6.0, units="km")
        for name in chance.sample(LOAD_NAMES, chance.randint(2, 5)):
            if self.loads and chance.random() < 0.15:
                self.new(f"load.{name}", like=self.loads[0], bus1=self.bus(), kw=self.power())
            else:
                power = chance.choice([{"kw": self.power(), "pf": 0.92}, {"kw": self.power(), "kvar": 9.0}])
                self.new(f"load.{name}", **self.terminal(), **power, model=chance.choice([1, 1, 2, 4, 5]))
            self.loads.append(name)

    def terminal(self):
        phases, nodes, kv = self.chance.choice([(3, "", self.kv), (3, ".1.2.3", self.kv), (1, ".2", None)])
        delta = {"conn": "delta"} if phases == 3 and self.chance.random() < 0.3 else {}
        return {"phases": phases, "bus1": self.bus() + nodes, "kv": kv or round(self.kv / 3**0.5, 3), **delta}

    def capacitor(self):
        steps = [self.power(5, 20) for _ in range(self.chance.randint(1, 3))]
        states = [self.chance.randint(0, 1) for _ in steps]
        self.new("capacitor.c", bus1=self.bus(), numsteps=len(steps), kvar=steps, kv=self.kv, states=states)
        limits = {"ctratio": 1.0, "onsetting": self.real(5, 30), "offsetting": 2.0}
        if self.chance.random() < 0.5:
            watched = {"element": "line.l1", "terminal": 1, "capacitor": "c", "type": "current"}
            self.new("capcontrol.c", whole=True, **watched, **limits)

    def generator(self):
        extra = self.chance.choice([{}, {"h": 1.0, "d": 1.0}, {"debugtrace": "no", "balanced": "no"}])
        self.new("generator.g", **self.terminal(), kw=self.power(), pf=0.98, **extra)

    def pv(self):
        x, y = [0.1, 0.4, 1.0], [0.8, self.real(0.85, 0.95), 0.97]
        self.out.maybe_change_file()
        if self.chance.random() < 0.5:
            self.out.element("new", "xycurve.e", npts=3, yarray=y, xarray=x)
        else:
            table = self.out.text_file(list(zip([*x, 2.0], [*y, 0.1], strict=True)))
            self.out.element("new", "xycurve.e", npts=self.chance.randint(2, 5), csvfile=table)
        kw = self.power(30, 90)
        self.new(
            "pvsystem.p", **self.terminal(), irradiance=self.real(0.3, 0.9), pmpp=kw, kva=kw, effcurve="e"
        )
        if self.chance.random() < 0.4:
            self.new("xycurve.vv", npts=4, yarray=[1.0, 1.0, -1.0, -1.0], xarray=[0.5, 0.9, 1.1, 1.5])
            self.new("invcontrol.i", whole=True, derlist=["pvsystem.p"], mode="voltvar", vvc_curve1="vv")

    def storage(self):
        state, kw = self.chance.choice(["charging", "discharging", "idling"]), self.power()
        self.new("storage.s", **self.terminal(), kva=kw, kwrated=kw, pct_stored=50.0, state=state)

    def shape(self):
        chance, out = self.chance, self.out
        out.maybe_change_file()
        columns = {"hour": [0.0, 1.0, 5.0, 9.0]} if chance.random() < 0.4 else {}
        head = {"npts": chance.randint(2, 4), "interval": 0.0 if columns else 1.0}
        form = chance.choice(["arrays", "csvfile", "pqcsvfile", "sngfile", "dblfile"])
        columns["mult"] = [self.power() for _ in range(4)]
        if form in ("arrays", "pqcsvfile"):
            columns["qmult"] = [self.power(1, 9) for _ in range(4)]
        rows = list(zip(*columns.values(), strict=True))
        if form.endswith("csvfile"):
            columns = {form: out.text_file(rows)}
        elif form != "arrays":
            columns = {form: out.binary_file(form[:3], [value for row in rows for value in row])}
        out.element("new", "loadshape.s", **head, **columns, useactual=chance.choice(["yes", "true", "no"]))
        out.element("edit", f"load.{chance.choice(self.loads)}", **{chance.choice(["yearly", "daily"]): "s"})

    def secondary(self):
        bus, kv, phase_kv = self.bus(), self.kv, round(self.kv / 3**0.5, 4)
        phases, buses, conns, kvs, load, level = self.chance.choice(
            [
                (3, [bus, "low"], ["delta", "wye"], [kv, 0.4], ("low.1", 0.23), 0.4),
                (3, [bus, "low"], ["delta", "delta"], [kv, 0.48], ("low.1.2", 0.48), 0.48),
                (1, [f"{bus}.1", "low.1"], ["wye"] * 2, [phase_kv, 0.24], ("low.1", 0.24), 0.24),
                (
                    1,
                    [f"{bus}.3", "low.1.0", "low.0.2"],
                    ["wye"] * 3,
                    [phase_kv, 0.12, 0.12],
                    ("low.1", 0.12),
                    0.208,
                ),
            ]
        )
        sides = {"buses": buses, "conns": conns, "kvs": kvs, "kvas": [100.0] * len(kvs)}
        self.new("transformer.low", phases=phases, windings=len(kvs), **sides, xhl=2.0)
        self.new("load.low", phases=1, bus1=load[0], kv=load[1], kw=self.real(2, 12))
        self.levels.append(level)

    def meter(self):
        self.new(
            "monitor.m", whole=True, element="line.l1", terminal=1, mode=1, action="clear", residual="no"
        )
        self.new("energymeter.m", whole=True, element="line.l1", terminal=1, action="clear")

    def change(self):
        chance, out = self.chance, self.out
        load, line = f"load.{chance.choice(self.loads)}", f"line.l{chance.randint(1, 2)}"
        way = chance.randrange(9)
        if way <= 1:
            out.command(
                "batchedit", f"Load.{chance.choice(PATTERNS)}", out.words("load", [("kw", self.power())])
            )
        elif way == 2:
            out.element("edit", load, kw=self.power(), pf=0.9, status=chance.choice(["fixed", "variable"]))
        elif way == 3:
            out.command(chance.choice(["disable", "enable"]), out.cased(load))
            out.line(f"~ kw={self.power()}")
        elif way == 4:
            out.command(chance.choice(["open", "close"]), "Line.tie", chance.choice(["1", "term=2", "1 2"]))
            out.line(f"length={self.real(2, 9)}")
        elif way == 5:
            out.set(**{chance.choice(["loadmult", "genmult"]): self.real(0.4, 1.3)})
        elif way == 6:
            out.line(f"? {line}.length\n{chance.choice(['~ ', ''])}length={self.real(1, 2)}")
        elif way == 7:
            out.line(f"Edit Load.absent kw=900\n{load}.kw={self.power()} 0.85")
        else:
            out.line(f"Edit {load} kvar=[{self.power(1, 9)}] , kw=900")

    def study(self):
        commands = ["Solve", "Solve mode=snap", "Reset", "Set Year=4 %growth=6", "Set ControlMode=off"]
        self.out.line(
            self.chance.choice([*commands, "Solve\nShow voltages", "Solve\nExport currents", "Summary"])
        )

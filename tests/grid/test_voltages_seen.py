"""A node's voltage is the one that a load there would see, on the base of the winding that feeds it."""

import re
from pathlib import Path

import numpy as np
import pytest
from compare_scripts import plain_opendss

from g2g_env.errors import InputError
from g2g_env.grid import FastGrid, OpenDSSGrid, load_feeder
from g2g_env.scenarios import load_system
from g2g_env.sim.layout import Port

pytestmark = pytest.mark.usefixtures("in_place")

ROOT3 = 3**0.5
WYE, DELTA = "1-0 2-0 3-0", "1-2 2-3 3-1"
DROP = "New Line.drop bus1=low{0} bus2=x{0} phases={1} r1=0.02 x1=0.01 r0=0.04 x0=0.03 c1=0 c0=0\n"


def three_phase(conns, kv, nodes=""):
    sides = f"buses=[end low{nodes}] conns=[{conns}] kvs=[12.47 {kv}]"
    return f"New Transformer.t {sides} kvas=[500 500] xhl=4\n"


def one_phase(buses, kvs, name="t"):
    count = len(kvs.split())
    sides = f"windings={count} buses=[{buses}] kvs=[{kvs}] kvas=[{'100 ' * count}]"
    return f"New Transformer.{name} phases=1 {sides} xhl=2 xht=2 xlt=1.4\n"


def load(nodes, kv):
    return f"New Load.x{nodes.replace('.', '')} phases=1 bus1=x{nodes} kv={kv} kw=15\n"


THREE_WIRE = three_phase("delta delta", 0.48) + DROP.format("", 3) + load(".1.2", 0.48)
FOUR_WIRE = three_phase("delta wye", 0.48, ".1.2.3.4") + DROP.format(".1.2.3.4", 4)
EARTH = "New Reactor.earth phases=1 bus1=low.4 r={} x=0\n"
SPLIT = one_phase("end.1 low.1.0 low.0.2", "7.2 0.12 0.12") + DROP.format(".1.2", 2) + load(".1", 0.12)
SINGLE = DROP.format(".1", 1) + load(".1", 0.24)

# The wiring, the listed low voltage in kV, and what is measured at bus x, on which base in V.
CASES = {
    "grounded wye": (three_phase("delta wye", 0.48) + DROP.format("", 3), 0.48, WYE, 480 / ROOT3),
    "delta loads on a grounded wye": (
        three_phase("delta wye", 0.48) + DROP.format("", 3) + load(".1.2", 0.48),
        *(0.48, WYE, 480 / ROOT3),
    ),
    "delta": (THREE_WIRE, 0.48, DELTA, 480),
    "delta, base unlisted": (THREE_WIRE, "", DELTA, 480),
    "delta with a wye load": (THREE_WIRE + "New Load.w bus1=x kv=0.48 kw=90", 0.48, DELTA, 480),
    "delta with a load to ground": (THREE_WIRE + load(".3", 0.277), 0.48, DELTA, 480),
    "delta with much capacitance": (THREE_WIRE + "New Capacitor.c bus1=x kv=0.48 kvar=200", 0.48, DELTA, 480),
    "delta with a grounding bank": (
        THREE_WIRE + "New Transformer.g buses=[low idle] conns=[wye delta] kvs=[.48 .48] kvas=[300 300]",
        *(0.48, WYE, 480 / ROOT3),
    ),
    "delta, a corner earthed": (
        THREE_WIRE + "New Reactor.c phases=1 bus1=low.3 r=0.01 x=0",
        0.48,
        DELTA,
        480,
    ),
    "delta, a corner on the ground": (
        three_phase("delta delta", 0.48, ".1.2.0") + DROP.format(".1.2", 2),
        *(0.48, "1-0 2-0", 480),
    ),
    "two wires of a delta": (three_phase("wye delta", 0.48) + DROP.format(".1.3", 2), 0.48, "1-3 3-1", 480),
    "wye regulator on a delta": (
        three_phase("delta delta", 0.48)
        + "New Transformer.r buses=[low x] kvs=[.48 .48] kvas=[500 500] taps=[1 1.03]\n"
        + load(".1.2", 0.48),
        *(0.48, DELTA, 480),
    ),
    "open delta": (
        one_phase("end.1 low.1.2", "7.2 0.24")
        + one_phase("end.2 low.2.3", "7.2 0.24", "u")
        + DROP.format("", 3),
        *(0.24, DELTA, 240),
    ),
    "ungrounded wye": (three_phase("delta wye", 0.48, ".1.2.3.4") + DROP.format("", 3), 0.48, DELTA, 480),
    "four wires": (FOUR_WIRE + EARTH.format(5) + load(".1.4", 0.277), 0.48, "1-4 2-4 3-4", 480 / ROOT3),
    "four wires, no load": (FOUR_WIRE + EARTH.format(0.01), 0.48, "1-4 2-4 3-4", 480 / ROOT3),
    "four wires, no earth": (FOUR_WIRE + load(".2.4", 0.277), 0.48, "1-4 2-4 3-4", 480 / ROOT3),
    "four wires, loads to ground": (
        FOUR_WIRE + EARTH.format(0.01) + load(".1", 0.277),
        0.48,
        WYE,
        480 / ROOT3,
    ),
    "a phase and its neutral as node 2": (
        three_phase("delta wye", 0.48)
        + "New Line.d phases=2 bus1=low.1.0 bus2=x.1.2 r1=0.05 x1=0.01 r0=0.05 x0=0.01\n"
        + load(".1.2", 0.277),
        *(0.48, "1-2", 480 / ROOT3),
    ),
    "a load's own star point": (
        three_phase("delta wye", 0.48) + DROP.format("", 3) + "New Load.s bus1=x.1.2.3.4 kv=0.48 model=2",
        *(0.48, WYE, 480 / ROOT3),
    ),
    "a winding above the listed level": (
        three_phase("delta wye", 0.433) + DROP.format("", 3),
        0.4,
        WYE,
        400 / ROOT3,
    ),
    "a level that the list lacks": (
        three_phase("delta wye", 0.208) + DROP.format("", 3),
        0.48,
        WYE,
        208 / ROOT3,
    ),
    **{f"split phase, {kv} listed": (SPLIT, kv, "1-0 2-0", 120) for kv in (0.24, 0.12, 0.22, "")},
    "split phase, 0.208 listed": (SPLIT, 0.208, "1-0 2-0", 208 / ROOT3),
    "split phase with a neutral": (
        one_phase("end.1.2 low.1.4 low.4.2", "12.47 0.12 0.12")
        + EARTH.format(5)
        + DROP.format(".1.2.4", 3)
        + load(".1.4", 0.12),
        *(0.24, "1-4 2-4", 120),
    ),
    "split phase, the neutral as node 3": (
        one_phase("end.1 low.1.3 low.3.2", "7.2 0.12 0.12")
        + "New Reactor.earth phases=1 bus1=low.3 r=5 x=0\n"
        + DROP.format("", 3)
        + load(".1.3", 0.12),
        *(0.24, "1-3 2-3", 120),
    ),
    "high leg": (
        one_phase("end.1 low.1.0 low.0.2", "7.2 0.12 0.12")
        + one_phase("end.2 low.2.3", "7.2 0.24", "u")
        + DROP.format("", 3),
        *(0.24, "1-0 2-0 3-1", [120, 120, 240]),
    ),
    "single wire": (one_phase("end.1 low.1", "7.2 0.24") + SINGLE, 0.24, "1-0", 240),
    "single wire behind an isolator": (
        one_phase("end.1.2 swer.1", "12.47 12.47", "i") + one_phase("swer.1 low.1", "12.47 0.24") + SINGLE,
        *(0.24, "1-0", 240),
    ),
    "single phase, rated line to line": (
        one_phase("end.1 low.1", "12.47 0.415") + SINGLE,
        0.415,
        "1-0",
        415 / ROOT3,
    ),
    "two wires, ungrounded": (
        one_phase("end.1 low.1.2", "7.2 0.24") + DROP.format(".1.2", 2),
        0.24,
        "1-2 2-1",
        240,
    ),
    "a regulator with another nameplate": (one_phase("end.1 x.1", "7.62 7.62"), "", "1-0", 12470 / ROOT3),
}


def listed(path, levels):
    path.write_text(path.read_text().replace("Bases=[12.47 0.48]", f"Bases=[12.47 {levels}]"))
    return path


@pytest.mark.parametrize(("wiring", "levels", "pairs", "base_v"), CASES.values(), ids=CASES)
def test_what_is_measured(wiring, levels, pairs, base_v, small):
    path = listed(small(wiring), levels)
    feeder, (volts, _) = load_feeder(path), plain_opendss(path)
    ends = [pair.split("-") for pair in pairs.split()]
    nodes = [f"x.{first}" for first, _ in ends]
    expected = np.array([abs(volts[f"x.{a}"] - volts.get(f"x.{b}", 0)) for a, b in ends]) / base_v
    assert feeder.nodes_named("x") == nodes
    assert [feeder.meters[node].second or "x.0" for node in nodes] == [f"x.{b}" for _, b in ends]
    assert 0.9 < feeder.base_voltages_pu.min() < feeder.base_voltages_pu.max() < 1.13

    results = []
    for backend in (FastGrid, OpenDSSGrid):
        grid = backend(feeder, [Port("site", "x", 0.95)], nodes)
        grid.allocate(1)
        results.append(grid.probe(0, np.array([[0.0], [30.0]])))
        assert results[-1][0] == pytest.approx(expected, abs=3e-6)
        assert (results[-1][1] < expected - 1e-4).all()
    assert abs(results[0] - results[1]).max() < 1e-5


@pytest.mark.parametrize(
    ("case", "typed"),
    [
        ("delta", [f"bus1=x.{pair} kv=0.48" for pair in ("1.2", "2.3", "3.1")]),
        ("four wires", [f"bus1=x.{phase}.4 kv={0.48 / ROOT3}" for phase in "123"]),
        ("split phase, 0.24 listed", ["bus1=x.1 kv=0.12", "bus1=x.2 kv=0.12"]),
    ],
)
def test_a_port_is_connected_as_it_is_measured(case, typed, small):
    wiring, levels, *_ = CASES[case]
    feeder = load_feeder(listed(small(wiring, "Set ControlMode=off"), levels))
    grid = FastGrid(feeder, [Port("site", "x")], feeder.node_names)
    grid.allocate(1)
    wiring += "".join(
        f"New Load.p{i} phases=1 {leg} kw={60 / len(typed)} pf=1\n" for i, leg in enumerate(typed)
    )
    by_hand = load_feeder(listed(small(wiring, "Set ControlMode=off"), levels))
    assert grid.probe(0, np.array([[60.0]]))[0] == pytest.approx(by_hand.base_voltages_pu, abs=5e-6)


def test_an_open_phase_of_a_delta_is_left_out(small):
    feeder = load_feeder(small(three_phase("delta delta", 0.48) + DROP.format("", 3) + "Open Line.drop 1 2"))
    assert [feeder.meters[node][:2] for node in feeder.nodes_named("x")] == [("x.1", "x.3"), ("x.3", "x.1")]
    assert "x.2" in feeder.notes[0]


def test_a_source_with_an_isolated_neutral_is_measured_between_phases(small):
    path = small(
        "Vsource.source.x0=1e6\nDisable Load.house\nNew Load.d bus1=end.1.2 phases=1 kv=12.47 kw=200"
    )
    assert load_feeder(path).meters["end.3"] == ("end.3", "end.1", pytest.approx(12470))


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("Set VoltageBases=[12.47 0.48]\nCalcVoltageBases", "", "no voltage base in the files.*277 V at"),
        ("Set VoltageBases=[12.47 0.48]", "", "no voltage base in the files"),
        ("Set VoltageBases=[12.47 0.48]\nCalcVoltageBases", "MakeBusList\nSetKVBase end 12.47", "that fits"),
        ("CalcVoltageBases", "", "CalcVoltageBases is missing"),
        ("[12.47 0.48]\nCalc", "[12.47]\nCalc", "1 bus.* that fits.*277 V at low"),
        ("[12.47 0.48]\nCalc", "[0.48]\nCalc", "5 bus.* that fits.*7,200 V at"),
    ],
)
@pytest.mark.parametrize("to_ground", [False, True])
def test_missing_bases_are_inferred_with_a_note(old, new, note, to_ground, small):
    path = small(three_phase("delta wye", 0.48))
    whole = load_feeder(path)
    path.write_text(path.read_text().replace(old, new))
    feeder = load_feeder(path, voltages_to_ground=to_ground)
    assert feeder.base_kv == pytest.approx(whole.base_kv)
    assert feeder.base_voltages_pu == pytest.approx(whole.base_voltages_pu, abs=1e-7)
    assert re.search(note, " ".join(feeder.notes))


def test_a_system_file_can_keep_voltages_to_ground(small, tmp_path):
    path = small(CASES["delta with a load to ground"][0])
    system = tmp_path / "system.yaml"
    text = "feeder: Master.dss\ndatacenters: [{bus: end, gpus: 8, replicas: {Llama-3.1-8B: 1}}]\n"
    system.write_text(text)
    seen = load_system(system)
    system.write_text(text + "voltages_to_ground: true")
    kept, (_, plain_pu) = load_system(system), plain_opendss(path)
    assert kept.feeder.base_voltages_pu == pytest.approx(
        [plain_pu[n] for n in kept.feeder.node_names], abs=1e-6
    )
    assert kept.feeder.base_voltages_pu.max() > 1.5 > 1.05 > seen.feeder.base_voltages_pu.max()
    assert kept.digest != seen.digest
    assert "between phases" in " ".join(seen.feeder.notes)
    with pytest.raises(InputError, match="True or False"):
        load_feeder(path, voltages_to_ground="no")


def test_built_in_feeders_are_measured_to_ground_unless_asked(built_in):
    assert not load_feeder(built_in("ieee123")).unlike_opendss
    assert load_feeder(built_in("ieee123"), voltages_to_ground=False).unlike_opendss == {"610"}


def test_ieee_37_is_measured_between_phases(shared_data):
    path = shared_data / "public-feeders" / "37Bus" / "ieee37.dss"
    feeder, (volts, _) = load_feeder(path), plain_opendss(path)
    for node, pu in zip(feeder.node_names[3:], feeder.base_voltages_pu[3:], strict=True):
        bus, phase = node.split(".")
        between_v = abs(volts[node] - volts[f"{bus}.{int(phase) % 3 + 1}"])
        assert pu == pytest.approx(between_v / (480 if bus == "775" else 4800), abs=1e-6)


def test_the_second_system_format_names_nodes_and_patterns():
    system = load_system(Path(__file__).parents[1] / "fixtures" / "formats" / "system-v2.yaml")
    left_out = set(system.feeder.node_names) - set(system.node_names)
    assert {node.partition(".")[0] for node in left_out} == {"150", "150r", "300_open", "94_open", "610"}
    assert [system.feeder.meters[node].second for node in system.node_names if "610" in node] == [
        "610.2",
        "610.3",
    ]


@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        ("SPUR", "spur.2"),
        ("end.1.3", "end.1 end.3"),
        ("s?ur", "spur.2"),
        ("*d.[12]", "head.1 head.2 mid.1 mid.2 end.1 end.2"),
    ],
)
def test_nodes_are_named_by_bus_phase_or_pattern(name, nodes, small):
    assert load_feeder(small()).nodes_named(name) == nodes.split()


@pytest.mark.parametrize(
    ("name", "message"),
    [("spur.1", "unknown node 'spur.1'"), ("ned", "Did you mean 'end'"), ("*1", "matches no bus or node")],
)
def test_a_name_or_pattern_that_matches_nothing_is_refused(name, message, small):
    with pytest.raises(InputError, match=message):
        load_feeder(small()).nodes_named(name)

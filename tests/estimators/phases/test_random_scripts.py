"""Random scripts of the accepted commands, spelled in the ways that OpenDSS allows, against OpenDSS run directly."""

import numpy as np
import pytest

from estimators import InvalidInput
from tests.opendss import Truth, engine, largest_gap_pu, solved_directly

pytestmark = pytest.mark.filterwarnings("ignore::estimators.text.FileWarning")

SCRIPTS = 24
# Each bus is fed twice, so that one open line leaves none of them dead.
GRID = """\
New Circuit.c basekv=69 pu={pu} angle={degrees} bus1=grid mvasc3=900 mvasc1=800
New Transformer.station 3 2 buses=[grid s] conns=[delta wye] kvs=[69 12.47] kvas=[9000 9000] xhl=7
New Transformer.spare like=station buses=[grid s]
New Linecode.trunk nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.7 c1=10 c0=5 units=km
New Line.sa s a trunk {km}
New Line.ab(r:a-b) bus1=a bus2=b linecode=trunk length={km}
New Line.sb bus1=s bus2=b linecode=trunk length={km}
New Line.gate bus1=a bus2=b switch=yes r1=2 x1=2 r0=3 x0=3 length=1
New Transformer.reg phases=3 buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg={vreg} band=2 ptratio=60
New Transformer.pole phases=1 windings=3 buses=[a.2 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Capacitor.bank bus1=b kv=12.47 numsteps=2 kvar=[300 300]
New Loadshape.day npts=4 interval=6 mult=[{share} {share} {share} {share}]
New Loadshape.file npts=9 interval=4 {shape}
New Loadshape.actual npts=2 interval=12 useactual=yes mult=[{kw} {kw}] qmult=[40 60]
New XYcurve.voltvar npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
New Load.one bus1=a kv=12.47 kw={kw} pf=0.9 model={model} daily=day yearly=file
New Load.two 1 b.1.2 12.47 {kw} 0.95 {model} conn=delta status={status} duty=file
New Load.three bus1=r kv=12.47 kva={kw} pf=-0.97 conn={conn} daily=file vminpu=0.8
New Load.home phases=2 bus1=home.1.2 kv=0.208 xfkva=30 allocationfactor={share} pf=0.95
New Generator.g bus1=b kv=12.47 kw={kw} kvar=50 model={gen_model} maxkvar=400 minkvar=-300 vpu={pu} daily=day
New PVSystem.pv bus1=r kv=12.47 pmpp={kw} kva=1000 irradiance={share} daily=day
New Storage.cell bus1=a kv=12.47 kwrated=200 kwhrated=9000 state={state} pf=0.98
New EnergyMeter.m element=Transformer.reg peakcurrent=[20 20 20]
Set VoltageBases=[69 12.47 0.208]
CalcVoltageBases"""
STEPS = """\
Solve
Solve
Solve loadmult={share}
Solve mode={mode} number={count}
Solve mode={mode} number={count} stepsize=7200
Set mode={mode} hour={count}
Set mode=snap
Set loadmult={share} genmult={share}
Set year={count} %growth=4
Set controlmode={controls}
Set loadmodel=admittance
Set allocationfactors={share}
Set tolerance=1e-3 maxiterations=30
Set algorithm=newton
Set longlinecorrection=yes
Set object=Load.one\\n~ kw={kw}
Next hour
Reset
Init
BuildY
MakeBusList
AllocateLoads
_InitSnap\\n_SolveNoControl\\n_SampleControls\\n_DoControlActions
SetkVBase bus=a kvll=13.2
Open Line.sb {end}
Open Line.sb term={end} cond={phase}
Close Line.sb {end}
Open Line.gate {end} {phase}
Open Transformer.spare {end}
Open Transformer.spare 2 {phase}
Open {shunt} 1
Close {shunt} 1
Disable {shunt}
Enable {shunt}
Disable Generator.*
Disable Load.one
Disable RegControl.reg
Edit Line.gate enabled=no
Edit Load.one kw={kw}
Edit Load.absent kw={kw}\\n~ kvar={kw}
Edit Load.three daily=actual
Edit Generator.g kw={kw}
Edit Generator.g status=fixed
Edit Vsource.source pu={pu}
Edit Line.sa length=({km} 2 /)
Edit Load.one kvar={kw},, kw=5
Edit Load.one kvar=({kw}) , kw=5
Load.two.kw={kw} pf=0.8
Select Load.three\\nMore kw={kw}\\npf=0.9
Transformer.reg.taps=[1 {pu}]
Transformer.station.wdg=1 tap=1.005
Capacitor.bank.states=[{bit} 0]
BatchEdit Load..* vmaxpu=1.01
BatchEdit Load.^t\\D+ kw={kw}
BatchEdit Load.one model=2\\n~ kw=12
Var @size={kw} @which=one\\nEdit Load.@which kw=@size kvar=(@size 3 /)
New CapControl.c{n} capacitor=bank element=Line.sa type=voltage ptratio=60 on={vreg} off=127
New SwtControl.s{n} switchedobj=Line.gate switchedterm={end} state=open normal=open
New Fuse.f{n} monitoredobj=Line.gate ratedcurrent=500 state=[open closed open]
New Relay.r{n} monitoredobj=Line.sb state=open
New InvControl.i{n} mode=voltvar vvc_curve1=voltvar derlist=[PVSystem.pv] deltaq_factor=0.2\\nSet maxcontroliter=200
New Load.late{n} bus1=b.{phase} phases=1 kv=7.2 kw={kw}
New Line.spur{n} bus1=a bus2=far{n} linecode=trunk length={km}\\nNew Load.far{n} bus1=far{n} kv=12.47 kw={kw}
New Reactor.x{n} bus1=a kv=12.47 kvar={kw}
New Fault.leak{n} bus1=b.{phase} phases=1 r=300
New Isource.j{n} bus1=b amps=3 angle={degrees}
New Monitor.m{n} Line.sa 1\\n~ mode=1
/* Disable Line.sa\\nDisable Load.one */
Redirect parts/more.dss
Totals
? Load.one.kw\\nEdit Load.two kvar=30"""
CHOICES = {
    "model": (1, 2, 3, 4, 5, 6, 7),
    "gen_model": (1, 2, 3, 4, 7),
    "status": ("variable", "fixed", "exempt"),
    "conn": ("wye", "delta"),
    "state": ("idling", "charging", "discharging"),
    "mode": ("daily", "yearly", "duty", "time", "peakday"),
    "controls": ("off", "static", "event", "time"),
    "shunt": ("Capacitor.bank", "PVSystem.pv", "Storage.cell"),
    "shape": ("mult=(file=day.csv)", "mult=[file=day.csv col=2]", "csvfile=day.csv", "mult=(sngfile=day.sng)"),
    "end": (1, 2),
    "bit": (0, 1),
    "phase": (1, 2, 3),
    "count": (1, 2, 5),
}
RANGES = {"pu": (0.99, 1.04), "degrees": (-40, 40), "km": (0.5, 4), "vreg": (118, 124), "share": (0.3, 1.2)}
SHORT = {
    "Solve ": "sol ",
    "Edit": "ed",
    "CalcVoltageBases": "calcv",
    "loadmult": "loadmu",
    "length": "len",
    "More": "m",
}


class Values(dict):
    def __init__(self, random):
        super().__init__(n=0)
        self._random = random

    def __missing__(self, key):
        if key in CHOICES:
            return self._random.choice(CHOICES[key])
        return f"{self._random.uniform(*RANGES.get(key, (100, 900))):.4f}"


def respelled(line, random):
    for word, short in SHORT.items():
        line = line.replace(word, short) if random.random() < 0.3 else line
    if "file" in line or "\\" in line or "/" in line:  # the case of a path or a pattern matters
        return line
    quotes = random.choice(["[]", "()", '""', "''", "{}"])
    line = line.replace("[", quotes[0]).replace("]", quotes[1]).replace("=", random.choice(["=", "=", " = "]))
    line = random.choice([line, line.upper(), line.lower(), "\t" + line.replace(" ", " \t")])
    return line + random.choice(["", "", " ! kw=1", "// Clear"])


def write_script(folder, seed):
    random = np.random.default_rng(seed)
    values, lines = Values(random), [f"Set DefaultBaseFrequency={random.choice([50, 60])}", "Clear"]
    for values["n"], step in enumerate([GRID, *random.choice(STEPS.split("\n"), random.integers(3, 14))]):
        lines += [respelled(line, random) for line in step.format_map(values).replace("\\n", "\n").split("\n")]
    shape = random.uniform(0.3, 1.2, (6, 2))
    np.savetxt(folder / "day.csv", shape, "%.5f", ",")
    shape[:, 0].astype("<f4").tofile(folder / "day.sng")
    (folder / "parts").mkdir(exist_ok=True)
    (folder / "parts" / "more.dss").write_text("Edit Load.two kw={kw}\nSolve\n".format_map(values))
    (folder / "main.dss").write_text("\n".join(lines) + "\n", newline=random.choice(["\n", "\r\n"]))
    return folder / "main.dss"


def compare(path):
    """Whether OpenDSS solves the script. If it does not, the rig must refuse it."""
    try:
        theirs = solved_directly(path)
    except engine().DSSException:
        theirs = None
    if theirs is None:
        with pytest.raises(InvalidInput):
            Truth(path)
        return False
    truth = Truth(path)
    assert largest_gap_pu(truth.volts(), theirs) < 1e-6

    # The estimator's model is the same circuit: it gives the true currents from the true voltages.
    network, signals, buses = truth.network, truth.signals(), truth.layout.buses
    modelled = network.ends.rows @ signals[network.node_bus] * network.bus_base_ka[network.ends.bus]
    np.testing.assert_allclose(modelled, signals[2 * buses :], atol=1e-5)

    # The first step of a load walk rewrites every power. That brings the matrices up to date, and does nothing else.
    for table in ("load", "sgen"):
        truth.net[table]["scaling"] = 1 + 1e-12
    assert largest_gap_pu(truth.volts(), solved_directly(path, then=["buildy"])) < 1e-6
    return True


@pytest.mark.slow
def test_the_truth_of_a_random_script_is_what_opendss_makes_of_it(tmp_path):
    solved = 0
    for seed in range(SCRIPTS):
        try:
            solved += compare(write_script(tmp_path, seed))
        except Exception as error:
            error.add_note(f"seed {seed}:\n{(tmp_path / 'main.dss').read_text()}")
            raise
    assert solved > 0.8 * SCRIPTS

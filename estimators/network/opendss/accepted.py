"""What becomes of each command, option, class and property of a script. Whatever is not listed here is refused."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


OUTPUT_COMMANDS = _words(
    "show plot visualize summary help comhelp about ? get sample panel formedit fileedit top totals voltages currents "
    "powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses puvoltages classes userclasses varvalues "
    "varnames variable zsc zsc10 zsc012 ysc zscrefresh di_plot yearlycurves comparecases addbusmarker clearbusmarkers "
    "interpolate rotate giscoords totalpowers nodelist nodediff vdiff closedi save export dump alignfile uuids "
    "cvrtloadshapes exportoverloads exportvviolations pstcalc relcalc calcincmatrix calcincmatrix_o calclaplacian "
    "refine_buslevels allpceatbus allpdeatbus _showcontrolqueue"
)
IDLE_COMMANDS = _words("quit wait")
BARE_COMMANDS = _words("calcvoltagebases makebuslist reprocessbuses setloadandgenkv buildy init")
SOLVING_COMMANDS = _words(
    "allocateloads cleanup finishtimestep updatestorage _initsnap _solvenocontrol _samplecontrols _docontrolactions "
    "_solvedirect _solvepflow"
)
COMMANDS_WITH_ARGUMENTS = _words("setkvbase next reset reconductor remove")
REFUSED_COMMANDS = {
    "doscmd": "starts a program; remove it",
    **dict.fromkeys(
        ("distribute", "rephase"), "writes files of further commands; run it in OpenDSS, and keep only their Redirect"
    ),
}

# The options that are in neither set concern plots, reports, reduction, parallel runs and the studies below.
OPTIONS = _words(
    "voltagebases defaultbasefrequency basefrequency frequency loadmult genmult earthmodel controlmode maxcontroliter "
    "loadmodel allocationfactors cfactors longlinecorrection tolerance maxiterations miniterations algorithm cktmodel "
    "hour sec time year %growth stepsize h number loadshapeclass defaultdaily defaultyearly pricesignal pricecurve "
    "numallociterations allowduplicates zonelock ldcurve"
)
WRITING_OPTIONS = _words("log recorder querylog tracecontrol demandinterval overloadreport voltexceptionreport")
STUDY_OPTIONS = _words("frequency hour sec time stepsize h number")  # left out with the study that they set up

# In the order in which abbreviations are tried.
MODES = (
    *("snapshot", "yearly", "time", "daily", "dutycycle", "peakday", "direct"),
    *("harmonics", "harmonict", "faultstudy", "dynamics", "m1", "m2", "m3", "mf", "ld1", "ld2", "autoadd"),
)
DURATION_MODES = _words("ld1 ld2")  # they step through the load-duration curve, and leave its last load multiplier
TIME_MODES = _words("yearly time daily dutycycle peakday") | DURATION_MODES
POWER_FLOW_MODES = TIME_MODES | {"snapshot", "direct"}
# What a Monte Carlo solution leaves as the load multiplier.
RESETTING_MODES, DRAWING_MODES = _words("m1 mf"), _words("m2 m3")

SHAPES = _words("loadshape tshape priceshape")  # large, often absent, and of no use to most snapshots
ELEMENTS = _words("line transformer capacitor reactor fault vsource isource load generator storage pvsystem")
_DATA = _words(
    "linecode xycurve growthshape tcc_curve spectrum wiredata cndata tsdata linespacing linegeometry xfmrcode"
)
_CONTROLS = _words("regcontrol capcontrol swtcontrol invcontrol expcontrol storagecontroller gendispatcher")
CLASSES = SHAPES | ELEMENTS | _DATA | _CONTROLS | _words("relay recloser fuse energymeter sensor monitor")

LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
IDLE_PROPERTIES = _words("userdata shaftdata dynadata memorymapping")
# The engine allocates by these before it looks at them.
LARGEST_COUNTS = {
    "npts": 10_000_000,
    **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps", "seasons", "shots"), 100),
}

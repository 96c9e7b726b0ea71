"""Phasor recordings as PDCs and historians export them. Each must give back the series that it was written from."""

import json

import numpy as np
import pandas as pd
import pytest

from estimators import InvalidInput, analyse_signal
from harness.files.recordings import Columns, read_recording
from tests.harness.scenarios import gridrig

FRAMES = np.arange(7, 107)  # at 30 a second, from within a second
SERIES = (199_000 + np.random.default_rng(0).normal(0, 20, 100)) * np.exp(1j * np.radians(40 + 0.3 * FRAMES))
POLAR = [abs(SERIES), np.angle(SERIES, deg=True)]
STAMPS = pd.Timestamp("2014-07-01 10:00") + pd.to_timedelta(FRAMES * 1000 // 30, "ms")
SOC = 1404208800 + FRAMES // 30
BAD = np.isin(FRAMES, [20, 61])


@pytest.fixture
def write(tmp_path):
    def write(headers, *columns, rows=slice(None)):
        table = pd.DataFrame(dict(enumerate(columns))).set_axis(headers.split(","), axis=1)
        table[rows].to_csv(tmp_path / "pmu.csv", index=False)
        return tmp_path / "pmu.csv"

    return write


def assert_holds(recording, **signals):
    assert recording.rate_hz == pytest.approx(30, rel=1e-3)
    assert list(recording.signals) == list(signals)
    for name, series in signals.items():
        np.testing.assert_allclose(recording.signals[name], series, rtol=1e-9)


def with_gaps(gaps):
    return np.where(gaps, np.nan, SERIES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("headers", "name"),
    [
        ("Time,Voltage Magnitude,Voltage Phase Angle", "voltage"),
        ("Timestamp (UTC),Voltage Magnitude,Phase Angle", "voltage"),
        ("UTC Time,Voltage (kV),Voltage Angle (deg)", "voltage"),
        ("Date/Time,Va RMS,Va Phase", "va"),
        ("Timestamp,GPA_SHELBY-PM1:V,GPA_SHELBY-PA1:VH", "gpa_shelby_1_v"),
        ("Timestamp,GPA_SHELBY-PM2:I,GPA_SHELBY-PA2:IH", "gpa_shelby_2_i"),
        ("Timestamp,STATION-PM1:ABBV,STATION-PA1:ABBVH", "station_1_v"),
        ("Timestamp,Stat 1 VPHM,Stat 1 VPHA", "stat_1_v"),
        ("Timestamp,VAPM,VAPA", "va"),
        ("Time Stamp (CST),SHELBY:BUS1:VPHM,SHELBY:BUS1:VPHA", "shelby_bus1_v"),
        ("LocalTime,North.L1.IPM,North.L1.IPA", "north_l1_i"),
        ("Timestamp,Austin:V1LPM:Magnitude,Austin:V1LPM:Angle", "austin_v1lpm"),
        ("ts,v_bus_m,v_bus_a", "v_bus"),
        ("Time [yyyy-mm-dd hh:mm:ss],Vm [V],Va [deg]", "v"),
        ("time,IPHM (A),IPHA (deg)", "i"),
        ("time,Colorado abs,Colorado arg", "colorado"),
    ],
)
def test_the_usual_headers(write, headers, name):
    assert_holds(read_recording(write(headers, STAMPS, *POLAR)), **{name: SERIES})


@pytest.mark.parametrize(
    ("headers", "names"),
    [
        ("Vmag_bus1,Vang_bus1,Vmag_bus2,Vang_bus2,Vmag_bus3,Vang_bus3", ["v_bus1", "v_bus2", "v_bus3"]),
        ("bus1_mag,bus1_ang,bus2_mag,bus2_ang,bus3_mag,bus3_ang", ["bus1", "bus2", "bus3"]),
        ("Vm1,Va1,Vm2,Va2,Im,Ia", ["v_1", "v_2", "i"]),
    ],
)
def test_each_magnitude_gets_its_own_angle_and_three_buses_are_not_three_phases(write, headers, names):
    signals = [SERIES * factor for factor in (1, 0.9 + 0.1j, 1.1 - 0.2j)]
    columns = [part for series in signals for part in (abs(series), np.angle(series, deg=True))]
    assert_holds(read_recording(write(f"time,{headers}", STAMPS, *columns)), **dict(zip(names, signals, strict=True)))


def test_phases_after_the_part_become_their_positive_sequence(write):
    headers = ",".join(f"Voltage Magnitude {phase} (V),Voltage Angle {phase} (deg)" for phase in "ABC")
    columns = [part for turn in (0, -120, 120) for part in (POLAR[0], POLAR[1] + turn)]
    assert_holds(read_recording(write(f"time,{headers}", STAMPS, *columns)), **{"voltage+": SERIES})


def counts(base):
    return np.round(FRAMES % 30 * base / 30).astype(int)


@pytest.mark.parametrize(
    ("headers", "columns"),
    [
        ("SOC,FRACSEC", [SOC, counts(10**6)]),
        ("SOC,FRACSEC", [SOC, counts(2**24 - 1)]),
        ("SOC,FRACSEC", [SOC, counts(720_000)]),
        ("SOC,FRACSEC", [SOC, counts(30)]),
        ("SOC,FRACSEC", [SOC, counts(10**6) + (FRAMES > 50) * 0x05000000]),  # with the time quality above it
        ("SOC,FracSec", [SOC, FRAMES % 30 / 30]),
        ("SOC,FRACSEC", [SOC, [f"0x{count:08X}" for count in counts(10**6)]]),
        ("SOC,FRACSEC", [[f"{second:x}" for second in SOC], [f"{count:06x}" for count in counts(2**24 - 1)]]),
        ("Time", [STAMPS.strftime("%H:%M:%S:%f").str[:-3]]),
        ("Timestamp", [STAMPS.strftime("%Y/%m/%d %H:%M:%S:%f")]),
        ("soc,fracsec_us", [SOC, counts(10**6)]),
        ("Seconds,Nanoseconds", [SOC, counts(10**9)]),
        ("Date,Time (UTC),ms", [STAMPS.strftime("%m/%d/%Y"), STAMPS.strftime("%X"), counts(1000)]),
        ("Timestamp,SOC,FRACSEC", [STAMPS, SOC, counts(10**6)]),
        ("Time (ms)", [FRAMES * 1000 / 30]),
        ("Unix time [ms]", [SOC * 1000 + counts(1000)]),
        ("Ticks", [(SOC + 62135596800) * 10**7 + counts(10**7)]),
    ],
)
def test_times_in_counts_keep_the_rate_and_a_gap_at_the_end_of_a_second(write, headers, columns):
    lost = np.isin(FRAMES, [29, 30, 45])
    path = write(f"{headers},V_mag,V_ang", *columns, *POLAR, rows=~lost)
    assert_holds(read_recording(path), v=with_gaps(lost))


def test_a_time_base_that_the_rows_do_not_show_is_asked_for(write):
    path = write("SOC,FRACSEC,V_mag,V_ang", SOC, counts(720_000), *POLAR, rows=slice(40))
    with pytest.raises(InvalidInput, match=r"fracsec: cannot tell .* --time-base"):
        read_recording(path)
    assert_holds(read_recording(path, columns=Columns(time_base=720_000)), v=SERIES[:40])
    with pytest.raises(InvalidInput, match="counts beyond 1,000"):
        read_recording(path, columns=Columns(time_base=1000))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Status", "0000", "8000"),
        ("Status", "0800", "C800"),  # some PMUs never clear the trigger bit
        ("STAT", "0x0040", "0x4040"),
        ("PMU Status", "00 00", "80 00"),
        ("Status", 0, 8000),  # after a spreadsheet
        ("Status", 2048, 34816),
        ("Status", 2048, 2048 + 8192),  # sync lost
        ("Status", 0, -32768),
        ("Status Word", "0" * 16, "1" + "0" * 15),
        ("Quality", "Good", "Bad"),
        ("Quality", 192, 0),
        ("Data Valid", True, False),
        ("IsGood", True, False),
        ("Is Good", 1, 0),
        ("IsValid", "yes", "no"),
        ("IsBad", False, True),
        ("Questionable", 0, 1),
        ("Data Error", 0, 2),
        ("Flags", "Normal", "BadData"),
        ("StateFlags", "Normal", "SuspectData, BadTime"),
        ("Quality", "0x00000000", "0x80000000"),
        ("StatusCode", 0, 0x40000000),
        ("Status", 0, -(2**31)),
    ],
)
def test_invalid_frames_are_gaps_whatever_they_hold(write, header, good, bad):
    magnitude = np.where(BAD, np.where(FRAMES == 20, "inf", "12.5"), POLAR[0].astype(str))
    path = write(f"Timestamp,{header},V_mag,V_ang", STAMPS, np.where(BAD, bad, good), magnitude, POLAR[1])
    with pytest.warns(UserWarning, match="marks 2 of 100 frames as invalid") as caught:
        assert_holds(read_recording(path), v=with_gaps(BAD))
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("word", [2048, "0800", "2000", 1])
def test_a_steady_trigger_or_a_pmu_that_never_had_the_time_costs_no_frame(write, word):
    assert_holds(read_recording(write("time,stat,V_mag,V_ang", STAMPS, [word] * 100, *POLAR)), v=SERIES)


def test_a_devices_status_concerns_its_own_phasors(write):
    headers = "time,PMU1:Status,PMU1:V:Magnitude,PMU1:V:Angle,PMU10:S,PMU10-PM1:V,PMU10-PA1:VH,Breaker Status"
    path = write(headers, STAMPS, BAD * 32768, *POLAR, (FRAMES == 9) * 32768, *POLAR, FRAMES % 2)
    with pytest.warns(UserWarning, match="pmu1_status marks 2 .* pmu10_s marks 1 [^;]*$"):
        assert_holds(read_recording(path), pmu1_v=with_gaps(BAD), pmu10_1_v=with_gaps(FRAMES == 9))


@pytest.mark.parametrize(
    ("header", "words", "note"),
    [("Status", BAD * 1, "neither STAT words"), ("North Status", BAD * 32768, "names none of the phasors")],
)
def test_a_status_that_cannot_be_used_is_named(write, header, words, note):
    with pytest.warns(UserWarning, match=note):
        assert_holds(read_recording(write(f"time,{header},V_mag,V_ang", STAMPS, words, *POLAR)), v=SERIES)


def test_fillers_without_a_status_are_gaps(write):
    magnitude = np.where(FRAMES == 20, "No Data", (POLAR[0] * ~BAD).astype(str))
    with pytest.warns(UserWarning, match="exactly zero are gaps: 1 of v"):
        assert_holds(read_recording(write("time,V_mag,V_ang", STAMPS, magnitude, POLAR[1])), v=with_gaps(BAD))


def test_a_historians_row_for_each_value(write):
    columns = np.repeat(["SUB:VPHM", "SUB:VPHA"], 100), np.tile(STAMPS, 2), np.concatenate(POLAR)
    quality = np.where(np.append(BAD, BAD & False), "Bad", "Good")
    path = write("Tag,Timestamp,Value,Quality", *columns, quality, rows=np.arange(200) != 3)
    with pytest.warns(UserWarning, match="marks 2 of 100"):
        assert_holds(read_recording(path), sub_v=with_gaps(BAD | (FRAMES == 10)))


def test_options_name_what_the_headers_do_not(write):
    columns = SOC, counts(720_000), POLAR[0] + BAD * 5000, np.angle(SERIES), BAD * 32768
    path = write("Sek,Teil,PPA:12,PPA:13,PPA:14", *columns)
    options = ["--time", "Sek,Teil", "--phasor", "North=PPA:12,ppa 13", "--status", "PPA:14", "--angle-unit", "rad"]
    run = gridrig("signals", path, *options, "--time-base", 720_000, "--json")
    assert json.loads(run.stdout)["signals"]["north"]["std_dev"] == pytest.approx(
        analyse_signal(with_gaps(BAD)).std_dev
    )


@pytest.mark.parametrize(
    ("headers", "options", "message"),
    [
        ("Timestamp,one,two", [], "no two of the columns timestamp, one, two are a phasor"),
        ("When,V_mag,V_ang", [], "Name it with --time"),
        ("When,V_mag,V_ang", ["--time", "Then"], "There is no Then"),
        ("Time,one,two", ["--phasor", "one,three"], "there is no column three among time, one, two"),
        ("Time,one,two", ["--phasor", "one"], "--phasor takes MAGNITUDE,ANGLE"),
        ("Time,V_mag,V_ang", ["--status", "flag"], "there is no column flag"),
        ("Time,V_mag,V_ang", ["--angle-unit", "gon"], "deg or rad"),
    ],
)
def test_the_message_names_what_is_lacking(write, headers, options, message):
    run = gridrig("signals", write(headers, STAMPS, *POLAR), *options)
    assert run.exit_code == 2
    assert message in " ".join(run.stderr.split())


@pytest.mark.filterwarnings("ignore::estimators.text.FileWarning")
@pytest.mark.parametrize(
    ("header", "good", "bad", "named"),
    [
        ("Status", 192, 0, None),
        ("StatusCode", "Good", "BadCommunicationError", None),
        ("Data Error", "false", "true", "Data Error"),
    ],
)
def test_a_historians_qualities_make_gaps(write, header, good, bad, named):
    path = write(f"Time,V_mag,V_ang,{header}", STAMPS, *POLAR, np.where(BAD, bad, good))
    assert_holds(read_recording(path, columns=Columns(status=named)), v=with_gaps(BAD))


@pytest.mark.parametrize("header", ["STAT_1", "Status_South", "Time Error", "PMU Sync"])
@pytest.mark.parametrize("bad", [1, 32768])
def test_a_status_that_is_not_applied_is_named(write, header, bad):
    with pytest.warns(UserWarning, match=f"{header.lower().replace(' ', '_')} .*apply it with --status"):
        read_recording(write(f"Time,V_mag,V_ang,{header}", STAMPS, *POLAR, BAD * bad))


def test_a_column_of_good_and_bad_is_named_whatever_its_header(write):
    with pytest.warns(UserWarning, match="health may be a status"):
        read_recording(write("Time,V_mag,V_ang,Health", STAMPS, *POLAR, np.where(BAD, "Bad", "Good")))


@pytest.mark.parametrize("headers", ["RAD:VPHM,RAD:VPHA", "Rad Lab V Magnitude,Rad Lab V Angle"])
def test_a_station_called_rad_has_degrees(write, headers):
    (series,) = read_recording(write(f"Time,{headers}", STAMPS, *POLAR)).signals.values()
    np.testing.assert_allclose(series, SERIES, rtol=1e-9)


def test_a_negative_fill_value_is_no_magnitude(write):
    with pytest.raises(InvalidInput, match="cannot be negative"):
        read_recording(write("Time,V_mag,V_ang", STAMPS, np.where(BAD, -9999, POLAR[0]), POLAR[1]))


def polar(*signals):
    return [part for series in signals for part in (abs(series), np.angle(series, deg=True))]


def turned(*degrees):
    return [SERIES * np.exp(1j * np.radians(turn)) for turn in degrees]


def drifting(start_rad):
    """With circular noise, and its angle unwrapped in radians."""
    noise = np.random.default_rng(1).normal(0, 20, (100, 2)) @ [1, 1j]
    series = (199_000 + noise) * np.exp(1j * (angle := start_rad + 0.1 * np.arange(100)))
    return series, angle + np.angle(199_000 + noise)


def test_unwrapped_radians_are_not_taken_for_degrees(write):
    series, angle = drifting(0.7)
    path = write("Time,V_mag,V_ang", STAMPS, abs(series), angle)
    with pytest.raises(InvalidInput, match="v_ang could be in degrees or radians"):
        read_recording(path)
    assert_holds(read_recording(path, columns=Columns(angle_unit="rad")), v=series)


@pytest.mark.parametrize(("start_rad", "scale"), [(40, 1), (0.05, 180 / np.pi)])
def test_an_angle_that_is_only_probably_in_degrees_is_named(write, start_rad, scale):
    series, angle = drifting(start_rad)
    with pytest.warns(UserWarning, match="v_ang is read as degrees, but could be unwrapped radians"):
        recording = read_recording(write("Time,V_mag,V_ang", STAMPS, abs(series), angle * scale))
    assert_holds(recording, v=abs(series) * np.exp(1j * np.radians(angle * scale)))


@pytest.mark.filterwarnings("error")
def test_an_angle_that_wraps_at_180_is_in_degrees(write):
    series, _ = drifting(0.05)
    assert_holds(read_recording(write("Time,V_mag,V_ang", STAMPS, *polar(series))), v=series)


@pytest.mark.parametrize(
    ("header", "per_radian"),
    [("V_ang (mrad)", 1e3), ("V Angle [µrad]", 1e6), ("V_ang_millirad", 1e3), ("V_ang_cdeg", 18_000 / np.pi)],
)
def test_an_angles_unit_may_have_a_prefix(write, header, per_radian):
    path = write(f"Time,V_mag,{header}", STAMPS, POLAR[0], np.angle(SERIES) * per_radian)
    assert_holds(read_recording(path), v=SERIES)


@pytest.mark.parametrize("unit", ["rad x 10^4", "1e-4 rad", "0.01 deg", "gon"])
def test_an_angle_with_a_factor_is_refused(write, unit):
    with pytest.raises(InvalidInput, match="has a factor or a doubtful unit"):
        read_recording(write(f"Time,V_mag,V_ang ({unit})", STAMPS, *POLAR))


@pytest.mark.parametrize(
    ("names", "degrees"),
    [
        ("V1 V2 V3", (0, -70, 75)),
        ("I1 I2 I3", (0, 175, -10)),
        ("PMU1 PMU2 PMU3", (0, -150, 100)),
        ("Sa Sb Sc", (0, -40, 50)),
    ],
)
def test_unrelated_phasors_stay_apart(write, names, degrees):
    headers = ",".join(f"{name}_mag,{name}_ang_deg" for name in names.split())
    recording = read_recording(write(f"Time,{headers}", STAMPS, *polar(*turned(*degrees))))
    assert_holds(recording, **dict(zip(names.lower().split(), turned(*degrees), strict=True)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("pair", "phases", "name"),
    [
        ("Phase {0} Voltage Magnitude,Phase {0} Voltage Angle", "ABC", "voltage+"),
        ("North Phase {0} Current Magnitude,North Phase {0} Current Phase Angle", "123", "north_current+"),
        ("V{0}PM,V{0}PA", "ABC", "v+"),
        ("SUB:V{0}PM,SUB:V{0}PA", "ABC", "sub_v+"),
        ("V{0} North Mag,V{0} North Ang", "ABC", "v_north+"),
        ("V{0}_mag,V{0}_ang", "123", "v+"),
    ],
)
def test_three_phases_are_joined_wherever_the_name_has_them(write, pair, phases, name):
    path = write(",".join(["Time", *map(pair.format, phases)]), STAMPS, *polar(*turned(0, -120, 120)))
    assert_holds(read_recording(path), **{name: SERIES})


def test_phases_may_rotate_as_a_c_b(write):
    path = write("Time,Va_mag,Va_ang,Vb_mag,Vb_ang,Vc_mag,Vc_ang", STAMPS, *polar(*turned(0, 120, -120)))
    with pytest.warns(UserWarning, match="va, vb, vc rotate in the order a, c, b"):
        assert_holds(read_recording(path), **{"v+": SERIES})


@pytest.mark.filterwarnings("ignore:.*as invalid")
@pytest.mark.parametrize(
    ("headers", "leads", "names"),
    [
        ("STAT,N_mag,N_ang,Freq,STAT,S_mag,S_ang,Freq", True, "n s"),
        ("N_mag,N_ang,Freq,STAT,S_mag,S_ang,Freq,STAT", False, "n s"),
        ("STAT_1,V1_mag,V1_ang,F1,STAT_2,V2_mag,V2_ang,F2", True, "v1 v2"),
        ("Status North,North V mag,North V ang,F1,Status South,South V mag,South V ang,F2", True, "north_v south_v"),
        ("N:ABBS,N-PM1:ABBV,N-PA1:ABBVH,N:ABBF,W:SELS,W-PM1:SELI,W-PA1:SELIH,W:SELF", True, "n_1_v w_1_i"),
    ],
)
def test_each_device_has_a_status_of_its_own(write, headers, leads, names):
    lost, rest = [BAD, FRAMES == 9], [*POLAR, [60] * 100]
    columns = [one for gaps in lost for one in ([gaps * 32768, *rest] if leads else [*rest, gaps * 32768])]
    recording = read_recording(write(f"Time,{headers}", STAMPS, *columns))
    assert_holds(recording, **dict(zip(names.split(), map(with_gaps, lost), strict=True)))


@pytest.mark.parametrize(("unit", "per_radian"), [("rad", 1), ("°", 180 / np.pi), ("[mrad]", 1e3)])
def test_a_row_of_units_under_the_header_counts(write, unit, per_radian):
    columns = ["ms", *FRAMES * 1000 / 30], ["V", *POLAR[0]], [unit, *np.angle(SERIES) * per_radian]
    assert_holds(read_recording(write("Time,V_mag,V_ang", *columns)), v=SERIES)


@pytest.mark.parametrize(("headers", "times"), [("Time", [STAMPS]), ("SOC,FRACSEC", [SOC, counts(10**6)])])
def test_the_newest_row_may_come_first(write, headers, times):
    assert_holds(read_recording(write(f"{headers},V_mag,V_ang", *times, *POLAR, rows=slice(None, None, -1))), v=SERIES)


def test_a_repeated_row_is_left_out_unless_it_differs(write):
    rows = np.r_[:50, 48:100]
    with pytest.warns(UserWarning, match=r"2 row\(s\) repeat an earlier one and are left out, from line 52"):
        assert_holds(read_recording(write("Time,V_mag,V_ang", STAMPS[rows], *polar(SERIES[rows]))), v=SERIES)
    with pytest.raises(InvalidInput, match=":52: time: each time must be later"):
        read_recording(write("Time,V_mag,V_ang", STAMPS[rows], POLAR[0][rows] + np.arange(102), POLAR[1][rows]))


@pytest.mark.parametrize("word", ["-nan(ind)", "-1.#IND", "1.#QNAN0", "-nan"])
def test_not_a_number_as_c_prints_it_is_a_gap(write, word):
    columns = (np.where(BAD, word, part.astype(str)) for part in POLAR)
    assert_holds(read_recording(write("Time,V_mag,V_ang", STAMPS, *columns)), v=with_gaps(BAD))


def test_a_frames_number_after_a_colon_is_not_taken_for_milliseconds(write):
    stamps = [f"10:00:{frame // 30:02}:{frame % 30:03}" for frame in FRAMES]
    with pytest.raises(InvalidInput, match="too small for milliseconds"):
        read_recording(write("Time,V_mag,V_ang", stamps, *POLAR))


def test_an_empty_phase_leaves_the_other_two(write):
    a, b = turned(0, -120)
    path = write("Time,Va_mag,Va_ang,Vb_mag,Vb_ang,Vc_mag,Vc_ang", STAMPS, *polar(a, b, SERIES * np.nan))
    assert_holds(read_recording(path), va=a, vb=b, vc=SERIES * np.nan)


def test_degrees_without_noise_that_start_at_zero_are_read_with_a_warning(write):
    with pytest.warns(UserWarning, match="could be unwrapped radians"):
        recording = read_recording(write("Time,V_mag,V_ang", STAMPS, np.ones(100), np.arange(100)))
    assert_holds(recording, v=np.exp(1j * np.radians(np.arange(100))))


@pytest.mark.parametrize(
    ("good", "bad"),
    [("OK", "Data Invalid"), ("Valid", "Not Valid"), ("Data Valid", "INVALID_DATA"), ("No errors", "NotOK")],
)
def test_a_status_may_be_a_phrase(write, good, bad):
    with pytest.warns(UserWarning, match="status marks 2 of 100 frames"):
        recording = read_recording(write("Time,V_mag,V_ang_deg,Status", STAMPS, *POLAR, np.where(BAD, bad, good)))
    assert_holds(recording, v=with_gaps(BAD))


def by_device(write, header, devices, stamps=STAMPS, rows=slice(None)):
    """A row for each time and each of `devices`, which gives a factor on the series by name."""
    phasors, names = np.outer(SERIES, list(devices.values())).ravel(), np.tile(list(devices), len(SERIES))
    columns = (np.repeat(stamps, len(devices)), abs(phasors), np.angle(phasors, deg=True), names)
    return write(f"Time,V_mag,V_ang_deg,{header}", *columns, rows=rows)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("header", "first", "second"), [("PMU", "a", "b"), ("ID Code", 7, 9), ("Where", "x", "y")])
def test_a_row_for_each_pmu_and_time(write, header, first, second):
    path = by_device(write, header, {first: 1, second: 0.5j}, rows=~np.isin(np.arange(200), [1, 3, 50]))
    late, lost = FRAMES < 9, np.arange(100) == 25
    assert_holds(read_recording(path), **{f"{first}_v": with_gaps(lost), f"{second}_v": 0.5j * with_gaps(late)})


def test_a_row_for_each_phase_and_time(write):
    phases = dict(zip("ABC", np.exp(-2j * np.pi / 3 * np.arange(3)), strict=True))
    assert_holds(read_recording(by_device(write, "Phase", phases)), **{"v+": SERIES})


@pytest.mark.parametrize("order", [1, -1])
def test_stamps_in_whole_seconds(write, order):
    path = write("Time,V_mag,V_ang_deg", STAMPS.floor("s"), *POLAR, rows=slice(None, None, order))
    with pytest.warns(UserWarning, match="the 30 rows of each are taken as evenly spaced"):
        assert_holds(read_recording(path), v=SERIES)


def test_a_whole_second_that_lacks_a_row_is_a_gap(write):
    path = by_device(write, "PMU", {"a": 1, "b": 2}, STAMPS.floor("s"), rows=np.arange(200) != 61)
    with pytest.warns(UserWarning, match=r"b: 1 second\(s\) with fewer rows are gaps"):
        assert_holds(read_recording(path), a_v=SERIES, b_v=2 * with_gaps(FRAMES // 30 == 1))


def test_rows_that_share_a_time_for_no_known_reason(write):
    with pytest.raises(InvalidInput, match=r"pmu.csv:3: .* line 2 has this one too. If the rows are of several PMUs"):
        read_recording(by_device(write, "Count", {1: 1, 2: 2}))
    slower = ~((np.arange(200) % 4) == 3)
    with pytest.raises(InvalidInput, match="b has 15 frames a second and a has 30"):
        read_recording(by_device(write, "PMU", {"a": 1, "b": 2}, rows=slower))

"""One table, in every container and spelling, gives the same events."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time, TimeDelta
from synthetic import BAND, SAMPLE_TIME, pulse

import sps
from sps.base.events import as_event_table
from sps.base.settings import DEFAULTS
from sps.io.events.in_memory import beams_in_memory
from sps.io.events.inputs import find_inputs, read_input

EVENTS = pulse(100.5, 30, 20)
EVENTS["time"] = np.rint(EVENTS["time"] / SAMPLE_TIME) * SAMPLE_TIME
TIME, WIDTH = EVENTS["time"], EVENTS["width"].astype(float)
PLAIN = {"dm": EVENTS["dm"], "snr": EVENTS["snr"]}
MJD = 59000.25 + TIME / 86400
PRESTO = {"DM": EVENTS["dm"], "Sigma": EVENTS["snr"], "Time (s)": TIME, "Sample": np.rint(TIME / SAMPLE_TIME)}
PRESTO |= {"Downfact": np.rint(WIDTH / SAMPLE_TIME)}
TABLES = {
    "quantities": PLAIN | {"time": TIME * 1e3 * u.ms, "width": WIDTH * 1e6 * u.us, "dm": EVENTS["dm"] * u.pc / u.cm**3},
    "minutes": PLAIN | {"time": TIME / 60 * u.min, "width": WIDTH * u.s},
    "headings": PLAIN | {"timeMs": TIME * 1e3, "WIDTHUS": WIDTH * 1e6},
    "micro sign": PLAIN | {"t": TIME, "width_µs": WIDTH * 1e6},
    "PRESTO": PRESTO,
    "PRESTO in ms": {name.replace(" (s)", ""): x * 1e3 * u.ms if "(s)" in name else x for name, x in PRESTO.items()},
    "sampling": PLAIN | {"time": TIME, "downfact": PRESTO["Downfact"], "dt": np.full(len(TIME), 500) * u.us},
    "mjd": PLAIN | {"MJD": MJD, "width_s": WIDTH},
    "days": PLAIN | {"time": MJD * u.d, "width_s": WIDTH},
    "Time": PLAIN | {"time": Time(MJD, format="mjd").tai, "width": TimeDelta(WIDTH * u.s)},
}


def assert_same(given, dated):
    start = (given.beam.inf.epoch - 59000.25) * 86400 if dated else 0
    assert given.events["time"] + start == pytest.approx(TIME, abs=1e-5)
    assert given.events["width"] == pytest.approx(WIDTH, rel=1e-5)
    assert given.events["dm"] == pytest.approx(EVENTS["dm"])


def from_file(table, path):
    QTable(table).write(path)
    return list(read_input(find_inputs([path])[0], DEFAULTS))


@pytest.mark.parametrize("name", TABLES)
def test_a_table_reads_alike_from_memory_and_from_ecsv(tmp_path, name):
    dated = name in ("mjd", "days", "Time")
    for container in (dict, QTable, Table):
        (given,) = beams_in_memory({"events": container(TABLES[name])})
        assert_same(given, dated)
    assert_same(*from_file(TABLES[name], tmp_path / "a.ecsv"), dated)
    alone = as_event_table(TABLES[name])
    assert alone["time"] + 100 * dated == pytest.approx(TIME, abs=1e-5)
    assert alone["width"] == pytest.approx(WIDTH, rel=1e-5)


def test_a_data_frame_may_have_prestos_names_or_dates():
    pandas = pytest.importorskip("pandas")
    assert_same(*beams_in_memory({"events": pandas.DataFrame(PRESTO)}), dated=False)
    dates = pandas.Timestamp("2020-05-31 08:00+02:00") + pandas.to_timedelta(TIME, "s")
    frame = pandas.DataFrame(PLAIN | {"time": dates, "width": pandas.to_timedelta(WIDTH, "s")})
    assert_same(*beams_in_memory({"events": frame}), dated=True)


def test_rows_are_split_by_their_beams_and_keep_their_positions(tmp_path):
    beam = np.arange(len(TIME)) % 2 + 3
    table = TABLES["quantities"] | {"beam": beam, "where": SkyCoord(10 * beam, -beam, unit="deg")}
    for beams in (beams_in_memory({"events": table}), from_file(table, tmp_path / "a.ecsv")):
        assert [(given.beam.name, *given.beam.inf.position) for given in beams] == [("3", 30, -3), ("4", 40, -4)]
        assert beams[1].events["dm"].tolist() == EVENTS["dm"][1::2].tolist()
    assert [given.beam.name for given in beams_in_memory({"a": table, "b": PRESTO})] == ["a/3", "a/4", "b"]
    with pytest.raises(sps.SpsError, match="several beams"):
        sps.align_events(table)


def test_beams_with_mjds_share_one_clock():
    later = TABLES["mjd"] | {"MJD": MJD + 300 / 86400}
    first, second = beams_in_memory({"a": TABLES["mjd"], "b": later})
    assert second.events["time"] - first.events["time"] == pytest.approx(300, abs=1e-5)
    assert first.beam.pointing == second.beam.pointing


def test_a_search_of_mjds_gives_the_mjd():
    (found,) = sps.search(TABLES["mjd"], band=BAND, classifier="none", jobs=1).candidates
    assert (found["mjd"] - 59000.25) * 86400 == pytest.approx(100.5, abs=0.003)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"time": TIME * u.m}, "time is in m"),
        ({"dm": EVENTS["dm"] * u.pc}, "dm is in pc"),
        ({"time": MJD}, "look like MJDs"),
        ({"time": MaskedColumn(TIME, mask=np.arange(len(TIME)) == 2)}, "event 2 "),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(columns, cause):
    with pytest.raises(sps.SpsError, match=cause):
        sps.search(TABLES["quantities"] | columns)


@pytest.mark.parametrize("heading", ["width (ticks)", "downfact,sampling (ticks)", "width_s,f_lo (ticks)"])
def test_an_unknown_unit_in_a_file_is_refused_by_name(tmp_path, heading):
    (tmp_path / "a.csv").write_text(f"dm,snr,time,{heading}\n50,9,1,0.1{',1' * heading.count(',')}\n")
    with pytest.raises(sps.InputError, match="in 'ticks' cannot be used"):
        list(read_input(find_inputs([tmp_path])[0], DEFAULTS))


def test_widths_that_look_like_milliseconds_get_a_warning():
    with pytest.warns(sps.SpsWarning, match="taken to be in seconds"):
        beams_in_memory({"events": PLAIN | {"time": TIME, "width": WIDTH * 1e3}})


def test_a_period_is_found_from_dates():
    dates = Time(59000, format="mjd") + 1.25 * np.array([0, 3, 7, 8, 20, 31, 45, 47]) * u.s
    for given in (dates, dates.datetime64, dates - dates[0]):
        assert sps.find_period(given, errors=1 * u.ms).period == pytest.approx(1.25, abs=1e-5)
    with pytest.warns(sps.SpsWarning, match="look like MJDs"):
        sps.find_period(dates.mjd, errors=0.001)


def test_a_list_of_whole_pulses_in_memory_keeps_them():
    rows = {"dm": [300, 500], "snr": [30, 20], "time": [10, 50], "width": [0.002, 0.002]}
    with pytest.warns(sps.SpsWarning, match="whole pulses"):
        assert sps.search(rows, band=(1200, 1500), jobs=1).candidates["dm"] == pytest.approx([300, 500])
    assert not len(sps.search(rows, band=(1200, 1500), jobs=1, clustered=False).candidates)


def test_seconds_that_could_be_mjds_stay_seconds():
    with pytest.warns(sps.SpsWarning, match="look like MJDs"):
        late = as_event_table(PLAIN | {"time": TIME + 59000, "width": WIDTH})
    assert late["time"] == pytest.approx(TIME + 59000, abs=1e-9)


@pytest.mark.parametrize("other", ["t", "toa", "sigma", "DM", "duration", "downfact", "boxcar"])
def test_our_own_four_columns_win_over_any_other(other):
    table = {other: np.full(len(TIME), 7.0)} | PLAIN | {"time": TIME, "width": WIDTH}
    assert (as_event_table(table) == EVENTS).all()


def test_a_table_with_an_angle_past_the_pole_keeps_its_events():
    with pytest.warns(sps.SpsWarning, match="wrapped to 12:40:00.00 .85"):
        (given,) = beams_in_memory({"a": PLAIN | {"time": TIME, "width": WIDTH, "ra": 10, "dec": 95}})
    assert given.beam.inf.position == (190, 85)
    assert sps.Settings(position=(370, 20)).position == sps.Settings(position=("370", "20")).position == (10, 20)


@pytest.mark.parametrize("heading", ["boxcar (ms)", "boxcar_ms"])
def test_a_boxcar_with_a_unit_of_time_is_not_counted_in_samples(heading):
    table = PLAIN | {"time": TIME, heading: WIDTH * 1e3, "sample": PRESTO["Sample"]}
    assert as_event_table(table)["width"] == pytest.approx(WIDTH)


def test_julian_dates_and_other_units_of_dm_are_refused_by_name():
    with pytest.raises(sps.SpsError, match="look like JDs"):
        as_event_table(PLAIN | {"time": MJD + 2400000.5, "width": WIDTH})
    for unit in ("kpc/cm3", "m^-2", "1 / cm2", "index"):
        with pytest.raises(sps.SpsError, match="DMs in"):
            as_event_table({f"DM ({unit})": EVENTS["dm"], "snr": EVENTS["snr"], "time": TIME, "width": WIDTH})


def test_a_data_frames_index_may_name_the_beams():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(EVENTS)
    beams = beams_in_memory({"a": pd.concat({3: frame, 4: frame}, names=["beam"])})
    assert [given.beam.name for given in beams] == ["3", "4"]
    assert (as_event_table(frame.set_index("time")) == EVENTS).all()


@pytest.mark.parametrize(
    ("dec", "degrees"), [("22 30 00 S", -22.5), ("22:30S", -22.5), ("22.5°S", -22.5), ("22d30m00s N", 22.5)]
)
def test_a_declination_may_name_its_hemisphere(dec, degrees):
    assert sps.Settings(position=("1:00:00", dec)).position == pytest.approx((15, degrees))

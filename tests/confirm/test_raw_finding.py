from collections import Counter

import numpy as np
import pytest
from rawfiles import START, write_filterbank

from sps.base.beam import Beam, Inf
from sps.base.sky import Position
from sps.confirm import match_files
from sps.confirm.match_files import RawFinder, find_series
from sps.errors import SpsWarning
from sps.io.raw import index
from sps.io.raw.recognise import open_file
from sps.notices import collecting
from sps.physics import Band


def raw(path, dec=None, **keys):
    where = {} if dec is None else {"src_raj": 60000.0, "src_dej": dec * 1e4}
    return write_filterbank(path, np.zeros((1000, 16)), 8, **where | keys)


def beam(folder, name, dec=None, **inf):
    folder.mkdir(parents=True, exist_ok=True)
    position = None if dec is None else Position(90, dec)
    return Beam(name, Inf(position=position, **inf), (str(folder / f"{name}.singlepulse"),))


def matched(beams, *given):
    finder = RawFinder(beams, map(str, given))
    return [match and list(match.paths) for match in map(finder.find, beams)]


def test_a_file_of_the_same_name_is_found_beside_the_events_with_all_its_parts(tmp_path):
    parts = [raw(tmp_path / f"obs_000{n + 1}.fil", tstart=START + n / 86400) for n in range(2)]
    raw(tmp_path / "other.fil")
    assert matched([beam(tmp_path, "obs")]) == [parts]


def test_the_lotaas_layout_is_known_and_a_neighbour_is_not_taken(tmp_path):
    names = [f"L123456_SAP0_BEAM{number}" for number in (1, 12, 13)]
    beams = [beam(tmp_path / f"L123456/SAP0/{name}/sift/sp", name) for name in names]
    incoherent = raw(tmp_path / f"L123456_red/incoherentstokes/SAP0/BEAM12/{names[1]}.fil")
    coherent = raw(tmp_path / f"L123456_red/stokes/SAP0/BEAM13/{names[2]}_2bit.fil")
    assert matched(beams) == matched(beams, tmp_path) == [None, [incoherent], [coherent]]
    assert matched(beams[:1], coherent) == [None]


def test_a_file_given_for_the_only_beam_needs_no_matching_name(tmp_path):
    path = raw(tmp_path / "raw/scan7.fil")
    assert matched([beam(tmp_path, "B0531+21_try2")], path) == [[path]]
    assert matched([beam(tmp_path, "a"), beam(tmp_path, "b")], path) == [None, None]


def test_beam_numbers_match_and_keep_apart(tmp_path):
    paths = [raw(tmp_path / "raw/2011-02-20_03.fil"), raw(tmp_path / "raw/04/2011-02-20.fil")]
    assert matched([beam(tmp_path, name) for name in "345"], tmp_path / "raw") == [paths[:1], paths[1:], None]
    other = raw(tmp_path / "obs_beam1.fil", dec=10)
    assert matched([beam(tmp_path, "obs_beam2", dec=10, epoch=START)], other) == [None]


def test_positions_tell_beams_apart_where_names_do_not(tmp_path):
    paths = [raw(tmp_path / "raw/x.fil", dec=10), raw(tmp_path / "raw/y.fil", dec=11)]
    beams = [beam(tmp_path, "near", dec=11.005), beam(tmp_path, "on", dec=11), beam(tmp_path, "c", dec=10)]
    assert matched(beams, tmp_path / "raw") == [None, paths[1:], paths[:1]]


def test_namesakes_each_take_the_file_in_their_own_folder(tmp_path):
    beams = [Beam(f"{name}/obs", files=(str(tmp_path / name / "obs.singlepulse"),)) for name in ("north", "south")]
    (tmp_path / "south").mkdir()
    path = raw(tmp_path / "north/obs.fil")
    assert matched(beams, tmp_path) == [[path], None]


def test_unasked_an_unnamed_file_needs_the_same_date_and_is_not_sure(tmp_path):
    path = raw(tmp_path / "x.fil")
    assert matched([beam(tmp_path, "obs")]) == [None]
    dated = beam(tmp_path, "obs", epoch=START)
    assert RawFinder([dated]).find(dated) == ((path,), False)


def test_two_files_that_fit_equally_are_both_left(tmp_path):
    raw(tmp_path / "raw/x.fil"), raw(tmp_path / "raw/y.fil")
    with pytest.warns(SpsWarning, match="same time"):
        assert matched([beam(tmp_path, "obs")], tmp_path / "raw") == [None]


@pytest.mark.parametrize(
    ("inf", "cause"),
    [({"epoch": START + 2}, "another time"), ({"band": Band(120, 150)}, "another band"), ({"dec": 12}, "2.00 degrees")],
)
def test_a_file_that_contradicts_the_beam_is_refused_with_the_cause(tmp_path, inf, cause):
    with pytest.warns(SpsWarning, match=cause):
        assert matched([beam(tmp_path, "obs", **inf)], raw(tmp_path / "raw/x.fil", dec=10)) == [None]


def test_a_missing_or_corrupt_file_costs_a_warning(tmp_path):
    with pytest.warns(SpsWarning, match="gone.fil: No such file"):
        assert matched([beam(tmp_path, "obs")], tmp_path / "gone.fil") == [None]
    (tmp_path / "obs.fil").write_bytes(b"rubbish")
    with pytest.warns(SpsWarning, match="obs.fil: neither"):
        assert matched([beam(tmp_path, "obs")]) == [None]


def test_the_series_of_a_trial_is_found_and_its_padding_is_blank(tmp_path):
    np.arange(8, dtype="<f4").tofile(tmp_path / "obs_DM12.50.dat")
    lines = ["Width of each time series bin (sec) = 0.5", "On/Off bin pair # 1 = 0, 5", "On/Off bin pair # 2 = 7, 7"]
    (tmp_path / "obs_DM12.50.inf").write_text("\n".join(lines))
    np.testing.assert_array_equal(find_series(beam(tmp_path, "obs"), 12.5).read(4, 4), [4, 5, np.nan, np.nan])
    assert find_series(beam(tmp_path, "obs"), 12.6) is None


def heimdall_beam(folder, hour, number="1"):
    """START is 06:00 on this day."""
    listed = folder / f"2017-09-04-{hour:02d}:00:00_0{number}.cand"
    return Beam(number, files=(str(listed),), pointing=f"2017-09-04_{hour:02d}0000", clustered=True)


@pytest.mark.parametrize("name", ["2017-09-04-{:02d}:00:00_01", "scan{}_beam1", "scan{}-M05", "frb_beam1_{:04d}"])
@pytest.mark.parametrize("n_scans", [3, 18])
def test_each_heimdall_scan_starts_with_its_own_file(tmp_path, name, n_scans):
    hours = range(6, 6 + n_scans)
    paths = [raw(tmp_path / f"raw/{name.format(hour)}.fil", tstart=START + (hour - 6) / 24) for hour in hours]
    assert [matched([heimdall_beam(tmp_path, hour)], tmp_path / "raw")[0][0] for hour in hours] == paths


def test_the_file_of_another_scan_is_not_trusted(tmp_path):
    later = heimdall_beam(tmp_path, 7)
    assert matched([later], raw(tmp_path / "raw/2017-09-04-06:00:00_01.fil")) == [None]
    assert not RawFinder([later], [raw(tmp_path / "raw/x_beam1.fil")]).find(later).sure


def test_undated_events_take_neither_of_two_scans(tmp_path):
    raw(tmp_path / "a_beam1.fil"), raw(tmp_path / "b_beam1.fil", tstart=START + 1 / 24)
    with pytest.warns(SpsWarning, match="several scans"):
        assert matched([beam(tmp_path, "1")]) == [None]


def test_a_folder_is_walked_and_parsed_once_for_all_pointings_until_it_changes(tmp_path, monkeypatch):
    paths = [raw(tmp_path / f"raw/{n}/night{n}.fil", tstart=START + 2 * n) for n in range(30)]
    beams = [beam(tmp_path / "events", f"obs{n}x", epoch=START + 2 * n) for n in range(31)]
    opened = []
    monkeypatch.setattr(index, "_CLOCK_TICK", 0)
    for module in (index, match_files):
        monkeypatch.setattr(module, "open_file", lambda path: opened.append(path) or open_file(path))
    assert [matched([each], tmp_path / "raw")[0] for each in beams] == [[path] for path in paths] + [None]
    assert len(opened) == 2 * len(paths)
    late = raw(tmp_path / "raw/new/night.fil", tstart=START + 60)
    assert matched(beams[-1:], tmp_path / "raw") == [[late]]


@pytest.mark.parametrize("kind", ["namesakes", "lotaas", "positions", "arriving", "one folder"])
def test_the_work_for_a_pointing_does_not_grow_with_the_survey(tmp_path, monkeypatch, kind):
    """Every third pointing has no raw data, which must not send the search through all the others'."""
    n_nights, work = 60, Counter()
    monkeypatch.setattr(index, "_CLOCK_TICK", 0)

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: work.update([name]) or function(*given))

    def night(n):
        name = {"namesakes": "obs", "lotaas": f"L{100000 + n}_SAP0_BEAM13", "one folder": f"L{100000 + n}_SAP0_BEAM13"}
        when = {} if kind == "positions" else {"epoch": START + 2 * n}
        path = {"namesakes": f"raw/{n}/obs.fil", "one folder": f"events/{name['lotaas']}.fil"}.get(
            kind, f"raw/x{n}y.fil"
        )
        files = [raw(tmp_path / path, dec=n, tstart=START + 2 * n)] if n % 3 else None
        return beam(tmp_path / "events", name.get(kind, f"night{n}x"), dec=n, **when), files

    nights = [night(n) for n in range(n_nights)]
    for module, name in [(index, "open_file"), (match_files, "open_file"), (index, "is_raw_name")]:
        count(module, name)
    for n, (own, files) in enumerate(nights):
        if kind == "arriving":
            raw(tmp_path / f"raw/late/{n}.fil", tstart=START - 1)
        with collecting():
            assert matched([own], *([] if kind == "one folder" else [tmp_path / "raw"])) == [files]
    assert work["open_file"] < 8 * n_nights
    assert kind == "arriving" or work["is_raw_name"] < 2 * n_nights


def test_a_scan_goes_on_in_files_that_are_named_for_their_own_starts(tmp_path):
    parts = [raw(tmp_path / f"2017-09-04-06:00:0{n}_01.fil", tstart=START + 4 * n / 86400, tsamp=4e-3) for n in (0, 1)]
    raw(tmp_path / "2017-09-04-07:00:00_01.fil", tstart=START + 1 / 24, tsamp=4e-3)
    assert matched([heimdall_beam(tmp_path, 6)]) == [parts]

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sps.base.sky import Position
from sps.errors import InputError, SpsWarning
from sps.io.catalogue import SOURCE, find_catalogue, parse_catalogue, read_catalogue
from sps.notices import collecting
from sps.sift.sources.known import Sighting, best_match

PSRCAT = """#CATALOGUE 9.9
PSRB     B0100-00                      abc+99
PSRJ     J0102-0030                    abc+99
RAJ      01:02:30.00              30   abc+99
DECJ     -00:30:00                2    abc+99
DM       11.41                    55   abc+99
F0       2.5000                   5
F1       -6.25E-14                1
PEPOCH   55000
S400     120                           abc+99
@-----------------------------------------------------------------
PSRJ     J1000+20
ELONG    145.25                   3
ELAT     7.5                      1
P0       1.2E-2                   3
BINARY   ELL1
@-----------------------------------------------------------------
"""
ATNF = """#;NAME;;PSRJ;;RAJ;;;DECJ;;;F0;;;DM;;;BINARY;;PSR;
;;;;;(hms);;;(dms);;;(Hz);;;(cm^-3pc);;;(type);;TYPE;
1;B0100-00;a;J0102-0030;a;01:02:30.00;3.0e-01;a;-00:30;8.0e+00;a;2.5000;5.0e-04;a;11.41;5.5e-01;a;*;*;*;
2;J2000+40;a;J2000+40;a;20:00;0;a;+40;0;a;1.385042;0;a;*;0;*;BT;a;RRAT[a];
"""
OWN = "name,ra,dec,dm,period\nFRB à,01:02:30,-00:30:00,11.4,0.4\nOther,300.0,40.25,250,\n"


def read(tmp_path, content):
    path = tmp_path / "sources"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_catalogue(path)


def values(source, names):
    return tuple(source[name] for name in names.split())


def test_psrcat_errors_count_in_the_last_digit(tmp_path):
    first, second = read(tmp_path, PSRCAT)
    assert values(first, "name binary") == ("B0100-00", False)
    assert values(first, "ra dec position_error") == pytest.approx((15.625, -0.5, 4.5 / 3600), rel=1e-4)
    assert values(first, "dm dm_error period period_error") == pytest.approx((11.41, 0.55, 0.4, 8e-5))
    assert values(first, "period_derivative epoch s400") == pytest.approx((1e-14, 55000, 120), rel=1e-6, abs=0)
    assert values(second, "name period period_error binary") == ("J1000+20", 0.012, pytest.approx(0.003), True)
    assert math.isnan(second["dm"])


@pytest.mark.parametrize(
    "text",
    [
        ",Name,RA,Dec,DM,Period,Pdot,Pepoch,Frequency\n"
        "0,J0600+60,06:00:00(01:20),+60:00(3),30.1(2),2.5(1),40(2),55000,0.4\n"
        "1,J0700+10,07:00,+10:00,50,--,--,--,0.7\n",
        ",Name,RA_val,RA_err,Dec_val,Dec_err,DM_val,DM_err,Period_val,Period_err,Pdot_val,Pdot_err,Frequency_val\n"
        "0,J0600+60,06:00:00,00:00:80,+60:00,00:03,30.1,0.2,2.5,0.1,4e-14,2e-15,0.4\n"
        "1,J0700+10,07:00,--,+10:00,--,50,--,--,--,--,--,0.7\n",
    ],
    ids=["errors in brackets", "errors in columns"],
)
def test_both_forms_of_the_rratalog(tmp_path, text):
    timed, untimed = read(tmp_path, text)
    assert values(timed, "ra dec ra_error dec_error position_error") == pytest.approx((90, 60, 1 / 6, 0.05, 1 / 6))
    assert values(timed, "dm dm_error period period_error") == pytest.approx((30.1, 0.2, 2.5, 0.1))
    assert timed["period_derivative"] == pytest.approx(4e-14, rel=1e-6, abs=0)
    assert math.isnan(untimed["period"])
    assert untimed["dec_error"] == pytest.approx(1 / 60)


def test_chimes_bursts_go_by_their_repeater_and_their_fitted_dm(tmp_path):
    text = (
        "tns_name,previous_name,repeater_name,ra,ra_err,ra_notes,dec,dec_err,bonsai_dm,dm_fitb,dm_fitb_err\n"
        "FRB20990101A,-9999,-9999,150.0,0.04,-9999,70.0,0.2,410.0,412.4,0.3\n"
        "FRB20990202A,-9999,FRB20980101A,20.0,0.1,-9999,30.0,0.1,90.5,-9999,-9999\n"
    )
    lone, repeated = read(tmp_path, text)
    assert values(lone, "name dm dm_error ra_error dec_error") == ("FRB20990101A", 412.4, 0.3, 0.04, 0.2)
    assert values(repeated, "name dm") == ("FRB20980101A", 90.5)


@pytest.mark.parametrize(
    ("headings", "errors"),
    [
        ("ra_err,dec_err", "0.01,0.5"),
        ("e_RAJ2000 (arcmin),e_DEJ2000 (arcmin)", "0.6,30"),
        ("RA_err (s),dec_error", "2,0.5"),
    ],
)
def test_a_long_thin_error_reaches_far_along_its_length_only(tmp_path, headings, errors):
    catalogue = read(tmp_path, f"name,ra,dec,{headings},dm\nFRB A,150.00,0.00,{errors},400\n")
    north, east = (best_match(Sighting(Position(*at), 0.1, 400, 1), catalogue) for at in [(150, 0.8), (150.8, 0)])
    assert (north.label, east.label) == ("FRB A (position uncertain)", "")


def test_ecliptic_positions_agree_with_astropy(tmp_path):
    from astropy.coordinates import SkyCoord

    expected = SkyCoord(145.25, 7.5, unit="deg", frame="barycentricmeanecliptic").icrs
    assert values(read(tmp_path, PSRCAT)[1], "ra dec") == pytest.approx((expected.ra.deg, expected.dec.deg), abs=1e-4)


def test_atnf_errors_count_in_the_last_field_and_short_values_are_vague(tmp_path):
    first, second = read(tmp_path, ATNF)
    assert values(first, "ra dec position_error dm_error") == pytest.approx((15.625, -0.5, 8 / 60, 0.55))
    assert values(second, "ra dec position_error period_error") == pytest.approx((300, 40, 1, 0.001))
    assert (first["name"], first["binary"], second["binary"]) == ("B0100-00", False, True)


@pytest.mark.parametrize("clean", [PSRCAT, ATNF, OWN], ids=["psrcat", "atnf", "own"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: "My sources\n\n" + text.replace("\n", "\n\n").rstrip("@-\n"),
    ],
)
def test_however_a_catalogue_is_saved_it_reads_the_same(tmp_path, clean, save):
    assert repr(read(tmp_path, save(clean))) == repr(read(tmp_path, clean))


@pytest.mark.parametrize(
    "text",
    [
        OWN,
        OWN.replace(",", ";").replace(".", ","),
        OWN.replace(",", "\t"),
        "DM (pc/cc),Source,RAJ,DecJ,P (ms)\n11.4,FRB à,01h02m30s,-00d30m00s,400\n",
        "PSR,RA [h],Dec [deg],DM,period_ms\nFRB à,1.041666667,\N{MINUS SIGN}0.5,11.4,400\n",
        "name,ra,dec,dm,period\n,(h),(deg),,(ms)\nFRB à,1.041666667,-0.5,11.4,400\n",
        "name,RA (rad),Dec (rad),dm,P (µs)\nFRB à,0.272707696,-0.008726646,11.4,400000\n",
        "name,ra,dec,dm,f0,notes\nFRB à,01 02 30,'-00 30 00,11.4,2.5,seen twice\n",
    ],
)
def test_a_users_table_may_name_its_columns_and_units_freely(tmp_path, text):
    source = read(tmp_path, text)[0]
    assert source["name"] == "FRB à"
    assert values(source, "ra dec dm period") == pytest.approx((15.625, -0.5, 11.4, 0.4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a catalogue"),
        ("name,ra,dec,dm\n", "lists no source"),
        ("name,dm\nA,3\n", "line 1: a catalogue needs the columns ra and dec"),
        (OWN.replace("250", "high"), "line 3: DM is 'high'"),
        (OWN.replace("-00:30:00", "south"), "line 2: 'south' is not an angle"),
        (OWN.replace("40.25", "140.25"), "line 3: .* is not a position"),
        (OWN.replace("Other", ""), "line 3: this source has no name"),
        (PSRCAT.replace("11.41", "inf"), "line 6: DM is 'inf'"),
    ],
)
def test_a_fault_in_a_catalogue_is_told_with_its_line(tmp_path, text, message):
    with pytest.raises((InputError, SpsWarning), match=message):  # warnings are errors in these tests
        read(tmp_path, text)


@given(
    st.sampled_from([PSRCAT, ATNF, OWN]),
    st.lists(st.tuples(st.floats(0, 1), st.text("019.:-e;,@ \n", max_size=5) | st.text(max_size=2)), max_size=4),
)
def test_a_damaged_catalogue_is_refused_or_usable(text, edits):
    for place, new in edits:
        start = int(place * len(text))
        text = text[:start] + new + text[start + 2 :]
    try:
        with collecting():
            catalogue = parse_catalogue(text, "damaged")
    except InputError:
        return
    assert catalogue.dtype == SOURCE
    assert not (abs(catalogue["dec"]) > 90).any()
    label = best_match(Sighting(Position(15.6, -0.5), 0.3, 11.4, 0.1, 0.4, 1e-6, 60000), catalogue).label
    assert not label or label.startswith(tuple(catalogue["name"]))


def test_the_catalogue_of_psrcat_is_found_before_that_of_presto(tmp_path, monkeypatch):
    (tmp_path / "lib").mkdir()
    monkeypatch.setenv("PSRCAT_FILE", str(tmp_path / "psrcat.db"))
    monkeypatch.setenv("PRESTO", str(tmp_path))
    assert find_catalogue() is None
    for name in ("lib/psr_catalog.txt", "psrcat.db"):
        (tmp_path / name).touch()
        assert find_catalogue() == tmp_path / name


def test_prestos_catalogue_reads_whole_and_agrees_with_its_own_galactic_columns(shared):
    from astropy.coordinates import SkyCoord

    path = shared / "real/catalogue/psr_catalog.txt"
    catalogue = read_catalogue(path)
    assert (len(catalogue), np.isnan(catalogue["dm"]).sum(), np.isnan(catalogue["period"]).sum()) == (4303, 118, 65)
    galactic = np.array([line.split(";")[22:24] for line in path.read_text().splitlines()[2:]], float)
    stated = SkyCoord(*galactic.T, unit="deg", frame="galactic")
    assert SkyCoord(catalogue["ra"], catalogue["dec"], unit="deg").separation(stated).deg.max() < 0.01


@pytest.mark.parametrize("dm", ["56.77(12)", "56.77 (12)", "56.77±0.12", "56.77 +/- 0.12", "56.77+-1.2e-1"])
def test_errors_may_be_written_as_papers_print_them(dm):
    (source,) = parse_catalogue(f"name,ra,dec,dm,P (ms)\nA,05:34:31.9(2),+22:00(3),{dm},33.70(5)\n", "mine.csv")
    measured = [source[name] for name in ("dm", "dm_error", "period", "period_error", "dec", "position_error")]
    assert measured == pytest.approx([56.77, 0.12, 0.0337, 5e-5, 22, 3 / 60])


def test_a_hash_before_tabs_is_a_column_only_if_the_rows_are_numbered(tmp_path):
    assert repr(read(tmp_path, ATNF.replace(";", "\t"))) == repr(read(tmp_path, ATNF))
    assert repr(read(tmp_path, "#\t" + OWN.replace(",", "\t"))) == repr(read(tmp_path, OWN))


@pytest.mark.parametrize(
    "bad",
    [
        "B,01:00,10:00,-nanE-21474836\b,1",
        "B,01:00,south,20,1",
        "B,83:37:58,10:00,20,1",
        "B,01:00,10:00,20,1,one,too many",
        ",01:00,10:00,20,1",
        "*,01:00,10:00,20,1",
        '"B,01:00,10:00,20,1',
        "B,01:00,10:00,2\x000,1",
    ],
)
def test_a_bad_line_costs_only_its_own_source(bad):
    text = f'name,ra,dec,dm,period\nA,02:00,10:00,10,1\n{bad}\nC,03:00,10:00,30,1\n"D",04:00,10:00,40,1\n'
    with pytest.warns(SpsWarning, match="known, line 3: .* left out") as caught:
        assert parse_catalogue(text, "known")[["name", "dm"]].tolist() == [("A", 10), ("C", 30), ("D", 40)]
    assert len(caught) == 1


def test_a_bad_record_of_psrcat_costs_only_its_own_source():
    text = "PSRJ A\nDM 10\n@\nDM 15\n@\nPSRJ B\nDM high\n@\nPSRJ C\nDM 30\n@\n"
    with pytest.warns(SpsWarning, match="line 5: .* 1 more bad"):
        assert parse_catalogue(text, "psrcat.db")["name"].tolist() == ["A", "C"]


def test_a_catalogue_of_nothing_but_bad_lines_is_refused():
    with pytest.raises(InputError, match="line 2: DM is 'high'"):
        parse_catalogue("name,dm,period\nA,high,1\n", "known")


def test_a_note_may_span_lines():
    text = 'name,dm,period,note\nA,10,1,"first\nsecond"\nB,20,1,\n'
    assert parse_catalogue(text, "known")["name"].tolist() == ["A", "B"]


def test_a_source_goes_by_the_first_name_that_it_has():
    text = "PSRB,PSRJ,P0,DM\n*,J0001+01,1,10\nB0531+21,J0534+2200,1,57\n,J0002+02,1,20\n"
    assert parse_catalogue(text, "known")["name"].tolist() == ["J0001+01", "B0531+21", "J0002+02"]


@pytest.mark.parametrize(
    "head",
    [
        "name,dm,periodMs",
        "name,dm,P0_ms",
        "# %ECSV 1.0\n# ---\n# datatype:\n# - name: period\n#   unit: ms\n# - {name: dm}\nname,dm,period",
    ],
)
def test_a_periods_unit_is_found_wherever_it_is_stated(head):
    assert parse_catalogue(f"{head}\nA,57,33.4\n", "known")["period"] == pytest.approx([0.0334])


def test_a_period_in_an_unknown_unit_is_refused():
    with pytest.raises(InputError, match="P0 in 'min'"):
        parse_catalogue("name,dm,period (min)\nA,57,18\n", "known")


@pytest.mark.parametrize(
    ("headings", "errors"),
    [
        ("RA_unc,Dec_unc,DM_unc", "0.01,0.02,4"),
        ("sigma_ra,sigma_dec,sigma_dm", "0.01,0.02,4"),
        ("RA uncertainty (arcmin),Dec uncertainty (arcsec),DM uncertainty", "0.6,72,4"),
        ("err_ra,err_dec,err_dm", "~0.01,\N{PLUS-MINUS SIGN}0.02,4"),
        ("RA_err (s),Dec_err,DM_err", "4.8,0.02,4"),
        ("RAJ_ERR,DECJ_ERR,DM_ERR", "4.8,72,4"),
        ("RAJ_ERR,DECJ_ERR,DM_ERR", "00:00:04.8,00:01:12,4"),
        ("RAJ_ERR (deg),DECJ_ERR (deg),DM_ERR", "0.01,0.02,4"),
    ],
)
def test_errors_in_any_spelling_and_unit_become_angles_on_the_sky(headings, errors):
    (source,) = parse_catalogue(f"FRB name,RAJ,DECJ,DM,{headings}\nA,06:00:00.0,+60:00:00,700,{errors}\n", "a.csv")
    assert values(source, "ra_error dec_error dm_error") == pytest.approx((0.01, 0.02, 4))


def test_the_mark_of_a_missing_value_may_have_decimals():
    (source,) = parse_catalogue(
        "tns_name,ra,ra_err,dec,bonsai_dm,dm_fitb\nA,9.0,-9999.00,0,716.6,-9999.0000\n", "a.csv"
    )
    assert values(source, "dm ra_error") == (716.6, 0.1)

"""Slips that are easily made must not pass for an empty sky, or give a wrong number."""

import zipfile

import numpy as np
import pytest
from event_files import read, read_one, write
from rawfiles import write_filterbank
from synthetic import BAND, DMS, pulse, scene, write_singlepulse

import sps
from sps.cli import main


def write_trials(folder, pattern):
    events = pulse(100, 30, 20, dms=DMS[::10])
    for dm in np.unique(events["dm"]):
        write_singlepulse(folder / f"{pattern.format(dm)}.singlepulse", events[events["dm"] == dm])
    return events


def summary_of(tmp_path, capsys, *flags):
    path = write_singlepulse(tmp_path / "obs.singlepulse", scene(pulse(100, 30, 20)))
    assert main([str(path), "-o", str(tmp_path / "out"), "--band", *map(str, BAND), "--no-plots", *flags]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("pattern", ["obsDM{:.2f}", "DM{:.2f}/obs", "dm_{:.1f}/obs"])
def test_trials_are_one_beam_wherever_their_paths_show_the_dm(tmp_path, pattern):
    events = write_trials(tmp_path, pattern)
    (given,) = read(tmp_path)
    assert (given.beam.name, len(given.events)) == ("obs", len(events))


def test_folders_of_sources_that_are_named_with_their_dm_stay_apart(tmp_path):
    for folder in ("B0329_DM26.7", "Crab_DM56.7"):
        write_singlepulse(tmp_path / folder / "obs.singlepulse", pulse(100, 30, 20))
    assert len(read(tmp_path)) == 2


def test_trials_that_pass_for_beams_get_a_warning(tmp_path):
    write_trials(tmp_path, "obs_{0:.2f}_{0:.1f}")  # two numbers differ, so neither shows that they belong together
    with pytest.warns(sps.SpsWarning, match="beams holds one DM trial"):
        assert len(sps.search(tmp_path, band=BAND, jobs=1).warnings) == 1


@pytest.mark.parametrize("band", [(1.2, 1.5), (0.4, 0.8), (4, 8), (1.2e9, 1.5e9)])
def test_a_band_in_another_unit_is_refused(band):
    with pytest.raises(sps.SpsError, match="should be in MHz"):
        sps.Settings(band=band)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("ra (h),dec,f_lo (GHz),f_hi (GHz)", "6,-45,1.2,1.5"),
        ("ra_rad,dec_rad,f_lo_MHz,f_hi_MHz", "1.5707963,-0.7853982,1200,1500"),
        ("RA [hours],Dec [deg],fmin [Hz],fmax [Hz]", "06:00:00,-45:00:00,1.2e9,1.5e9"),
    ],
)
def test_positions_and_bands_are_in_the_units_of_their_headings(tmp_path, headings, cells):
    inf = read_one(tmp_path, f"dm,snr,time,width_ms,{headings}\n500,40,12,2,{cells}\n", "a.csv").beam.inf
    assert (*inf.position, *inf.band) == pytest.approx((90, -45, 1200, 1500))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dm,snr,mjd_bary,width_ms\n500,40,59000.5,2\n", "no column gives the time"),
        ("dm,snr,toa,width_ms\n500,40,59000.5,2\n500,30,59000.50001,2\n", "look like MJDs"),
        ("dm,snr,time,width_ms,f_lo,f_hi\n500,40,12,2,1.2,1.5\n", "not in MHz"),
    ],
)
def test_columns_that_seem_to_be_in_another_unit_are_refused(tmp_path, text, cause):
    with pytest.raises(sps.InputError, match=cause):
        read_one(tmp_path, text, "a.csv")


def test_late_times_are_taken_if_their_unit_is_named(tmp_path):
    assert read_one(tmp_path, "dm,snr,toa (s),width_ms\n500,40,59000.5,2\n", "a.csv").events["time"] == [59000.5]


def test_events_with_no_band_take_the_one_that_all_raw_files_share(tmp_path):
    table = write(tmp_path, {"a.csv": "dm,snr,time,width_ms,beam\n500,40,12,2,1\n500,9,12,2,2\n"}) / "a.csv"
    write_filterbank(tmp_path / "raw" / "a_01.fil", np.zeros((8, 16)))
    write(tmp_path, {"raw/broken.fil": "junk"})

    def bands(**settings):
        return [given.beam.inf.band for given in read(table, raw=[tmp_path / "raw"], **settings)]

    assert bands() == [(1440, 1500)] * 2
    assert bands(band=(400, 800)) == [None] * 2
    write_filterbank(tmp_path / "raw" / "a_02.fil", np.zeros((8, 16)), fch1=800.0)
    assert bands() == [None] * 2


def test_with_no_candidate_the_summary_names_the_brightest_pulse_removed(tmp_path, capsys):
    summary = summary_of(tmp_path, capsys, "--min-events", "100000")
    assert "S/N 20.0 at DM 30.00 and 100.000 s, in beam obs (too few events)" in summary


def test_the_summary_names_the_cut_that_left_no_event(tmp_path, capsys):
    assert "only if they pass --time-range." in summary_of(tmp_path, capsys, "--time-range", "9000", "9999")


def test_a_wide_row_does_not_swallow_a_burst_in_the_next_beam(tmp_path):
    text = "beam,dm,snr,time,width_ms,ra,dec\n1,420,40,150,100,10,0\n2,500,15,50,1,10.25,0\n"
    candidates = sps.search(write(tmp_path, {"a.csv": text}), band=(1200, 1500), jobs=1).candidates
    assert sorted(candidates[["dm", "n_pulses"]].tolist()) == [(420, 1), (500, 1)]


def test_zipped_events_are_not_passed_over_in_silence(tmp_path):
    plain = write_singlepulse(tmp_path / "a.singlepulse", pulse(100, 30, 20))
    with zipfile.ZipFile(tmp_path / "b_singlepulse.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(plain, "b.singlepulse")
    with pytest.warns(sps.SpsWarning, match="b_singlepulse.zip: passed over: a packed file: unpack it first"):
        assert len(sps.search(tmp_path, band=BAND, jobs=1).warnings) == 1
    with pytest.raises(sps.InputError, match="unpack it first"):
        read(tmp_path / "b_singlepulse.zip")

"""DM plans and channels to ignore, as people and other programs write them."""

import io
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from spectra import header_of

from sps.base.settings import Settings
from sps.detect.plan import Step, make_plan
from sps.errors import SpsError
from sps.io.config import settings_from
from sps.io.raw.dm_plan import gaps_in
from sps.io.raw.masks import ignored_channels
from sps.jobs.planning import plan_for
from sps.notices import collecting

HEADER = header_of(n_channels=16, low=1200, high=1500)  # channels are 20 MHz apart
STEPS = (Step(1, 0, 2, 100), Step(2, 200, 4, 100))


def planned(tmp_path, text, **options):
    (tmp_path / "plan").write_text(text)
    with collecting() as notices:
        plan = plan_for(HEADER, Settings(dm_plan=tmp_path / "plan", **options))
    return plan, " ".join(notice.text for notice in notices)


def saved(rows, **keywords):
    text = io.StringIO()
    np.savetxt(text, rows, **keywords)
    return text.getvalue()


PLANS = {
    "bare": "1 0 2 100\n2 200 4 100\n",
    "out of order": "2 200 4 100\n1 0 2 100\n",
    "csv": "downsampling,first DM,step,trials\n1,0,2,100\n2,200,4,100\n",
    "other columns": '"","loDM","dDM","numDMs","downsamp"\n"1",0,2,100,1\n"2",200,4,100,2\n',
    "with units": "DM start (pc/cc);DM step (pc/cc);Ntrials;Downsample\n0;2;100;1\n200;4;100;2\n",
    "spreadsheet": "pass number;first DM;step;trials;downsampling\n1;0;2,0;100;1\n2;200;4,0;100;2\n",
    "savetxt": saved(STEPS),
    "savetxt with a header": saved(np.roll(STEPS, -1, axis=1), header="first_dm dm_step n_trials downsampling"),
    "prose in a comment": "# each row has trials from a DM, at one step\n1 0 2 100\n2 200 4 100\n",
    "DDplan": "Minimum total smearing     : 1.41 ms\n-----\nSetting the new 'best' resolution to : 1 ms\n\n"
    "  Low DM    High DM     dDM  DownSamp   #DMs  WorkFract\n"
    "    0.000    200.000    2.00       1     100    0.6667\n  200.000    600.000    4.00       3     100    0.3333\n",
    "DDplan with subbands": "  Low DM    High DM     dDM  DownSamp  dsubDM   #DMs  DMs/call  calls  WorkFract\n"
    "0.000 200.000 2.00 1 50.00 100 25 4 0.6667\n200.000 600.000 4.00 2 100.00 100 25 4 0.3333\n",
    "DDplan with no heading": "0.000 200.000 2.00 1 50.00 100 25 4 0.6667\n200.000 600.000 4.00 2 100 0.3333\n",
    "TransientX": "# td fd dms ddm ndm snrloss maxwidth(s)\n1 1 0.0 2 100 0.1 0.1\n2 1 200 4 100 0.1 0.1\n",
    "TransientX with no heading": "1 1 0.0 2 100 0.1 0.1 zdot kadaneF 8 4\n2 1 200 4 100 0.1 0.1\n",
}


@pytest.mark.parametrize("form", PLANS)
def test_a_plan_is_read_in_any_usual_form(tmp_path, form):
    plan, said = planned(tmp_path, PLANS[form])
    assert (plan.steps, said) == (STEPS, "")


def test_a_plan_that_we_printed_is_read_back(tmp_path):
    ours = make_plan(HEADER)
    plan, said = planned(tmp_path, f"DM plan for obs: 16.38 s, 16 channels at 1200-1500 MHz; 90 MB of memory\n{ours}")
    assert (plan.steps, said) == (ours.steps, "")


def test_a_trial_that_two_rows_share_is_searched_once(tmp_path):
    plan, said = planned(tmp_path, "1 0 2 101\n2 200 4 100\n")
    assert (plan.steps[1], said) == (Step(2, 204, 4, 99), "")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("1 0 2 100\n2 400 4 100\n", {}, "no trials between DM 198 and 400"),
        ("1 0 2 100\n", {"dm_range": (0, 500)}, "no trials between DM 198 and 500"),
        ("1 100 2 100\n", {"dm_range": (0, 200)}, "no trials between DM 0 and 100"),
        ("1 0 100 5\n", {}, "costs a narrow pulse up to 8"),
        ("1 0 2 100\n1 50 0.1 100\n", {}, "two rows cover DM 50 to 59.9"),
        ("1 0 2 900000\n", {}, "so the search stops there"),
    ],
)
def test_what_a_plan_leaves_out_is_said(tmp_path, text, options, words):
    assert words in planned(tmp_path, text, **options)[1]


@pytest.mark.parametrize(
    "row", ["1 0 1e300 5", "1 0 0 5", "1 nan 1 5", "1 0 1 1e30", "0 0 1 5", "1 -5 1 5", "1 O 1 5", "0.5 0 1 5", "1 0 1"]
)
def test_an_absurd_row_is_refused_by_its_line(tmp_path, row):
    with pytest.raises(SpsError, match="plan, line 2"):
        planned(tmp_path, f"1 0 2 10\n{row}\n")


def test_a_row_that_begins_with_a_spreadsheets_error_is_no_comment(tmp_path):
    with pytest.raises(SpsError, match="plan, line 2"):
        planned(tmp_path, "1,0,2,10\n#DIV/0!,20,4,10\n")


def test_a_comma_for_thousands_is_not_taken_for_a_further_column(tmp_path):
    with pytest.raises(SpsError, match="line 2: this row has more numbers"):
        planned(tmp_path, 'downsampling,first DM,step,trials\n1,0,0.5,"1,200"\n')


@pytest.mark.parametrize("max_loss", [0.02, 0.1, 0.5, 0.9])
def test_our_plans_have_no_gaps(max_loss):
    assert gaps_in(make_plan(header_of(1024, 10**6, 1e-4), max_loss=max_loss).trials["dm"]) == []


def ignored(value, config=None):
    mask = ignored_channels(settings_from(config, {"ignore_channels": value}).ignore_channels, HEADER)
    return np.flatnonzero(mask[::-1]).tolist()


FLAGS = np.isin(np.arange(16), [3, 4, 5])


@pytest.mark.parametrize(
    "value",
    [
        *("3:5", "3-5", ["3", "4,5"], range(3, 6), np.array([3.0, 4.0, 5.0])),
        *("1250:1310MHz", "1.26-1.3GHz", "1255 MHz - 1295 MHz", [1260, 1280, 1305] * units.MHz),
        *([(1.26 * units.GHz, 1300 * units.MHz)], [[1260, 1300] * units.MHz]),
        *(FLAGS, FLAGS.tolist(), FLAGS * 1, FLAGS * 1.0, ",".join(map(str, FLAGS * 1))),
    ],
    ids=str,
)
def test_channels_are_named_in_any_usual_way(value):
    assert ignored(value) == [3, 4, 5]


def test_channels_0_and_1_are_still_channels():
    assert ignored([0, 1]) == ignored("0,1") == ignored("0:1") == [0, 1]


@pytest.mark.parametrize(
    "text", ["# bad\n3\n4:5\n", "3, 4, 5", "1250 - 1310 MHz  # radar\n", saved([3, 4, 5]), saved(FLAGS), "3 4 5\r\n"]
)
def test_channels_are_read_from_a_file_beside_the_settings(tmp_path, text):
    (tmp_path / "zap.txt").write_text(text)
    (tmp_path / "sps.toml").write_text('ignore_channels = "zap.txt"')
    assert ignored(None, tmp_path / "sps.toml") == ignored([tmp_path / "zap.txt", 4]) == [3, 4, 5]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (FLAGS[:12], "12 flags of 0 or 1, and these data have 16 channels"),
        ([True], "a flag for each channel"),
        ("1200.5:1210.5", "1200:1210MHz"),
        ([-1], "should be channel numbers"),
        ([3 * units.s], "cannot be converted"),
        (Path("nowhere.txt"), "nowhere.txt"),
    ],
)
def test_channels_that_cannot_be_meant_are_refused(value, words):
    with pytest.raises(SpsError, match=words):
        ignored(value)

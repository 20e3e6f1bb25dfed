"""A mistyped command or flag gets a suggestion, and what worked goes on working."""

import pytest
from synthetic import pulse, write_singlepulse

from sps.cli import main, parser_of


@pytest.mark.parametrize(
    ("typed", "meant"), [("serach", "search"), ("plto", "plot"), ("Explain", "explain"), ("simluate", "simulate")]
)
def test_a_mistyped_command(typed, meant, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([typed, "events", "--dm", "3"]) == 2
    assert f"did you mean `sps {meant}`?" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        ("x --no-plot", "--no-plots"),
        ("x --dm_range 1 2", "--dm-range"),
        ("x -no_plot --catalog=a.csv", "--catalogue"),
        ("x --position 1 -45:10 -band 1 2", "--band"),
        ("x --output y", "--out"),
        ("explain x --DM 3", "--dm"),
        ("plot x --pulse 3", "--pulses"),
    ],
)
def test_a_mistyped_flag(words, meant, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())
    assert f"did you mean {meant}?" in capsys.readouterr().err


def test_a_flag_like_no_other_gets_no_guess(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["x", "--zzzzqq"])
    assert "unrecognized arguments: --zzzzqq" in capsys.readouterr().err


def test_an_input_may_have_a_name_like_a_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_singlepulse(tmp_path / "serach" / "a.singlepulse", pulse(100, 30, 20))
    assert main(["serach", "--no-plots", "--band", "119.5", "151", "--jobs", "1"]) == 0
    assert "1 candidate" in capsys.readouterr().out


def test_old_flags_and_a_joined_value_still_parse():
    args = parser_of("search").parse_intermixed_args(["x", "-no_plot", "-SNR_peak_min", "7", "-oplace"])
    assert (args.plots, args.min_snr, args.out) == (False, "7", "place")

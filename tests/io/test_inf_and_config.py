import re

import pytest
from event_files import inf_text, write

from sps.errors import InputError
from sps.io.config import read_config
from sps.io.inf import parse_inf, read_inf


def test_an_inf_with_old_labels_is_read_up_to_its_notes():
    inf = parse_inf(inf_text(on=[(0, 99), (150, 150)], dm=20.2), "a.inf")
    assert (inf.target, inf.barycentred, inf.position, inf.dm) == ("a=b", True, (90, -0.5), 20.2)
    assert (inf.band, inf.n_channels, inf.on_bins) == ((120, 151.5), 64, ((0, 99), (150, 150)))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: re.sub(" +", " ", text),
        lambda text: re.sub(" +=  ", "\t=\t", text),
        lambda text: text.replace("Number of", "NUMBER OF").replace("0.5", "0,5"),
        lambda text: text.replace("=  0.5", "=  -0.5"),
        lambda text: text.replace("06:00:00", "30:00:00"),
        lambda text: text.replace("06:00:00", "-18:00:00") + "é",
    ],
)
def test_an_untidy_inf_reads_as_the_clean_one(tmp_path, change):
    assert read_inf(str(write(tmp_path, {"a.inf": change(inf_text())}) / "a.inf")) == parse_inf(inf_text(), "")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("=  64", "=  9e9", "line 14: 9e9 channels are more"), ("=  120", "=  low", "line 12: 'low' is not a number")],
)
def test_a_bad_inf_value_is_named_with_its_line(old, new, cause):
    with pytest.raises(InputError, match=cause):
        parse_inf(inf_text().replace(old, new), "a.inf")


def test_a_real_inf_gives_its_band_and_padding(shared):
    inf = read_inf(str(shared / "real/readers/Lband_DM62.00.inf"))
    assert (inf.band, inf.sample_time, inf.on_bins) == ((1352.5, 1447.5), 0.000288, ((0, 131406), (134399, 134399)))


def test_settings_are_read_from_an_untidy_file_with_paths_from_its_folder(tmp_path):
    text = 'Min-SNR =\xa07\r\n[observation]\r\ninf = "é.inf"\r\n'.encode("utf-16")
    assert read_config(write(tmp_path, {"a.toml": text}) / "a.toml") == {"min_snr": 7, "inf": tmp_path / "é.inf"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min_snrr = 7", "did you mean 'min_snr'"),
        ("min_snr = 7\n[pulses]\nmin-snr = 8", "min-snr is set twice"),
        ("min_snr = 7,5", "not valid TOML.*line 1"),
        ("min_snr = " + "9" * 400, "should be a number"),
    ],
)
def test_a_bad_settings_file_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"a\.toml: .*{cause}"):
        read_config(write(tmp_path, {"a.toml": text}) / "a.toml")

"""Which raw files make one beam of a search."""

from pathlib import Path

import numpy as np
import pytest
from rawfiles import START, write_filterbank

from sps import SpsWarning
from sps.io.raw.recordings import find_recordings


def beams_in(folder, files):
    """Each file lasts 10 s, and is given as its start in seconds and its RA in hours."""
    for name, (start, hours) in files.items():
        keys = {"tsamp": 1.0, "tstart": START + start / 86400, "src_raj": 1e4 * hours, "src_dej": 1e4}
        write_filterbank(folder / f"{name}.fil", np.ones((10, 4)), **keys)
    return {beam.name: [Path(path).stem for path in beam.files] for beam in find_recordings([str(folder)])}


@pytest.mark.parametrize(
    "files",
    [
        {"a_0001": (0, 1), "a_0002": (10, 1), "a_0003": (20, 1)},
        {"a_0001": (0, 1), "a_0003": (20, 1)},
        {"a_0001": (0, 1), "a_0002": (10, 1.01)},
        {"12h00m00": (0, 1), "12h00m10": (10, 1)},
    ],
    ids=["numbered", "one missing", "drifting", "named by time"],
)
def test_parts_are_joined(tmp_path, files):
    assert list(beams_in(tmp_path, files).values()) == [list(files)]


@pytest.mark.parametrize(
    "files",
    [
        {"a_0001": (0, 1), "a_0002": (0, 1)},
        {"a_0001": (0, 1), "a_0002": (20, 2)},
        {"a_0001": (0, 1), "a_0002": (3600, 1)},
        {"a": (0, 1), "b": (10, 2)},
        {"a": (0, 1), "b": (10, 1), "c": (10, 1)},
        {"a": (0, 1), "b": (0, 1), "c": (10, 1)},
    ],
    ids=["simultaneous", "after a slew", "an hour later", "elsewhere", "two could follow", "two could lead"],
)
def test_other_beams_and_scans_stay_apart(tmp_path, files):
    assert beams_in(tmp_path, files) == {name: [name] for name in files}


def test_the_parts_of_simultaneous_beams_are_not_mixed(tmp_path):
    files = {f"beam{beam}_000{part}": (10 * part, 1) for beam in (1, 2) for part in (0, 1)}
    assert beams_in(tmp_path, files) == {"beam1": ["beam1_0000", "beam1_0001"], "beam2": ["beam2_0000", "beam2_0001"]}


def test_of_copies_the_deepest_is_searched_and_links_count_once(tmp_path):
    write_filterbank(tmp_path / "a_2bit.fil", np.ones((10, 4)), nbits=2)
    write_filterbank(tmp_path / "a_8bit.fil", np.ones((10, 4)), nbits=8)
    (tmp_path / "loop").symlink_to(tmp_path)
    with pytest.warns(SpsWarning, match=r"a_2bit\.fil: passed over as a copy of a_8bit\.fil"):
        (beam,) = find_recordings([str(tmp_path), str(tmp_path / "*.fil")])
    assert beam.files == (str(tmp_path / "a_8bit.fil"),)

"""A new format is one record in one list."""

import gzip

import pytest
from event_files import presto_text, read, tarball, write

from sps.errors import InputError, SpsError
from sps.io.events.file_names import split_name
from sps.io.events.format import Format, Numbers, Origin, expect, number, read_list
from sps.io.events.formats import FORMATS
from sps.io.events.split_rows import pool_by_rows

TEXT = "TOY east 1.5 56.7 12 4\nTOY west 2.5 300 9 2\n"


def toy_row(cells):
    expect(cells, len(cells) == 6 and cells[0] == "TOY", "Toy writes its name and five more")
    time, dm, snr, width = map(number, cells[2:])
    return Origin(beam=cells[1]), Numbers(time, dm, snr, width / 1000)


@pytest.fixture
def add_toy():
    def add(**fields):
        toy = Format("Toy", lambda head: head.starts_with_row(toy_row), lambda head: read_list(head, toy_row), **fields)
        FORMATS.append(toy)

    known = list(FORMATS)
    yield add
    FORMATS[:] = known
    split_name.cache_clear()


@pytest.mark.parametrize(
    "files",
    [
        {"a.toy": TEXT},
        {"a.txt": TEXT.encode("utf-16")},
        {"a.toy.gz": gzip.compress(TEXT.encode())},
        {"all.tgz": tarball({"deep/a.toy": TEXT})},
    ],
    ids=lambda files: next(iter(files)),
)
def test_a_new_format_is_found_and_read_in_any_packing(tmp_path, add_toy, files):
    with pytest.raises(SpsError, match="no events"):
        read(write(tmp_path / "before", {"b.toy": TEXT}))
    add_toy(suffixes=("toy",), clustered=True)
    east, west = read(write(tmp_path / "after", files))
    assert (east.beam.name, west.beam.name, east.beam.clustered) == ("east", "west", True)
    assert east.events.tolist() == [pytest.approx((1.5, 56.7, 12, 0.004))]


@pytest.mark.parametrize(
    ("pool", "names"), [(None, ["a/east", "a/west", "b/east", "obs"]), (pool_by_rows, ["east", "obs", "west"])]
)
def test_a_format_says_whether_its_files_are_pooled(tmp_path, add_toy, pool, names):
    add_toy(suffixes=("toy",), clustered=True, pool=pool)
    files = {"a.toy": TEXT, "b.toy": "TOY east 7 10 8 1\n", "obs.singlepulse": presto_text()}
    assert sorted(loaded.beam.name for loaded in read(write(tmp_path, {"all.tgz": tarball(files)}))) == names


def test_messages_know_a_new_format(tmp_path, add_toy):
    add_toy(suffixes=("toy",))
    with pytest.raises(SpsError, match="AMBER and Toy, and tables"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"a\.toy, line 1: 5 columns, where Toy writes"):
        read(write(tmp_path, {"a.toy": "TOY 1 2 3 4\n"}))

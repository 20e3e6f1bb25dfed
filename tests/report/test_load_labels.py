"""The page's "Load labels" and `sps train` make the same of one set of files."""

import csv
import gzip
import io
import os
import re

import numpy as np
import pytest
from astropy.table import Table
from surveys import write_survey
from synthetic import BAND, pulse, scene

import sps
from sps.errors import InputError
from sps.notices import collecting
from sps.report.page import write_page
from sps.train import feature_table
from sps.train.labels import read_labels

pytestmark = pytest.mark.slow

OPTIONS = {"plots": False, "jobs": 1, "classifier": "filters"}
BOTH = {1: "source", 2: "rfi"}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Candidate 1 has two pulses at DM 30. 2 is at DM 9, and 3 at DM 50."""
    events = scene(pulse(100.123, 30, 40), pulse(150, 30, 20), pulse(200.5, 9, 25), pulse(300, 50, 15))
    return sps.search({"007": events}, tmp_path_factory.mktemp("out"), band=BAND, **OPTIONS)


def labelled(table, by, words, keep=None):
    """The rows of one of a result's tables, with a label for each value of the column `by`."""
    with table.open(newline="") as file:
        rows = list(csv.DictReader(file))
    names = keep or list(rows[0])
    return [[*names, "label"], *([*map(row.get, names), words.get(int(row[by]), "")] for row in rows)]


def saved(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows(rows)
    return text.getvalue()


def as_ecsv(rows):
    text = io.StringIO()
    Table.read(saved(rows), format="ascii.csv").write(text, format="ascii.ecsv")
    return text.getvalue()


def on_page(page, path):
    """What the page says of a file, and the labels that it then has."""
    page.evaluate("setLabels(sightings.map((sighting) => [sighting, ''])); notify('')")
    page.set_input_files("#load-file", path)
    page.wait_for_selector("#notice:not(:empty)")
    labels = page.evaluate("sightings.map(({ pointing, id, local_id, label }) => [pointing, local_id ?? id, label])")
    return page.inner_text("#notice"), {(name, number): label for name, number, label in labels if label}


def in_training(path, found):
    labels = {}
    with collecting():
        for pointing, ids, is_source in read_labels(path, found):
            name = pointing.folder.name if isinstance(found, sps.Survey) else None
            owners = pointing.pulses["candidate"][np.searchsorted(pointing.pulses["id"], ids)].tolist()
            labels |= {(name, n): "source" if each else "rfi" for n, each in zip(owners, is_source, strict=True) if n}
    return labels


def check(page, found, folder, files, expected):
    for name, content in files.items():
        path = folder / f"{name}.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        notice, labels = on_page(page, path)
        assert (name, labels) == (name, expected), notice
        assert (name, in_training(path, found)) == (name, expected)


def test_both_take_the_tables_however_they_were_saved(result, review, tmp_path):
    candidates = labelled(result.folder / "candidates.csv", "id", BOTH)
    pulses = labelled(result.folder / "pulses.csv", "candidate", BOTH)
    text = saved(candidates)
    short = [["Beam", "Time (s)", "DM [pc/cm3]", "Peak S/N", "Verdict"], [7, 100.12, 30, 40, 1], [7.0, 200.5, 9, 25, 0]]
    files = {
        "candidates": text,
        "pulses": saved(pulses),
        "sorted": saved([pulses[0], *pulses[:0:-1]]),
        "quoted": saved(candidates, quoting=csv.QUOTE_ALL),
        "european": re.sub(r"(?<=\d)\.(?=\d)", ",", saved(candidates, delimiter=";")),
        "tabs": saved(pulses, delimiter="\t"),
        "bars": saved(short, delimiter="|"),
        "blanks": "# time (s)  dm  class\n 100.123  30  Pulsar\n200.5 9 Non-pulsar\n",
        "headings": saved(short),
        "ecsv": as_ecsv(candidates),
        "pandas": saved([["", *candidates[0]], *([n, *row] for n, row in enumerate(candidates[1:]))]),
        "preamble": f"sep=,\nMy night's work\n\n{text}# a comment\n,,,\n",
        "joined": saved(candidates[:2]) + saved([candidates[0], candidates[2]]),
        "notes": 'candidate,note,label\n1,"bright,\nand ""clear""",yes\n2,,no\n3,,',
        "overruled": "Cand,Class\n1,rfi\n2,1\n1,1.000e+00\n2,\N{MINUS SIGN}1\n",
        "ids of pulses": saved(labelled(result.folder / "pulses.csv", "candidate", BOTH, ["id", "candidate"])),
        "fainter pulse": "time,dm,label\n150,30,frb\n200.5,9,rfi\n77,5,rfi\n",
        "stale ids": "candidate,time,dm,label\n3,100.123,30,source\n1,200.5,9,rfi\n2,300,80,rfi\n",
        "windows": text.replace("\n", "\r\n").encode("utf-8-sig"),
        "old mac": text.replace("\n", "\r"),
        "latin": "candidate,remarqué,label\n1,é,1\n2,,0\n".encode("latin-1"),
        "gzip": gzip.compress(text.encode()),
        **{name: text.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    }
    check(review(result.folder), result, tmp_path, files, {(None, 1): "source", (None, 2): "rfi"})


def test_both_know_the_same_words(result, review):
    words = review(result.folder).evaluate("LABEL_WORDS")
    meaning = {"source": True, "rfi": False, "unsure": None}
    assert {word: meaning[label] for label in words for word in words[label]} == feature_table._LABELS


def test_both_refuse_a_bad_file_by_its_line_and_the_page_takes_none_of_it(result, review, tmp_path):
    page, path = review(result.folder), tmp_path / "labels.csv"
    faults = {
        "candidate,label\n1,source\n2,soruce\n": "line 3: the label 'soruce' is not one of",
        "candidate,time,label\n1,noon,source\n": "line 2: time is 'noon', which is not a number",
        "candidate,label\n1.5,source\n": "line 2: candidate is '1.5', which is not an id",
        "candidate,label\n\n1,source,x\n": "line 3: 3 cells under a header of 2",
        "dm,label\n30,source\n": "line 2: a column named candidate or pulse must say",
        "candidate,dm\n1,30\n": "no header line names the column",
    }
    for content, cause in faults.items():
        path.write_text(content)
        notice, labels = on_page(page, path)
        assert (f"Cannot load labels.csv: {cause}" in notice, labels) == (True, {}), notice
        with pytest.raises(InputError, match=cause):
            in_training(path, result)


def test_both_refuse_bare_ids_from_before_the_candidates_were_renumbered(review, tmp_path):
    for events in (pulse(100, 30, 20), scene(pulse(100, 30, 20), pulse(200, 50, 40))):
        result = sps.search(events, tmp_path / "out", band=BAND, **OPTIONS)
    path = tmp_path / "labels.csv"
    path.write_text("candidate,label\n1,rfi\n")
    os.utime(path, (1e9, 1e9))
    write_page(result, result.folder)
    notice, labels = on_page(review(result.folder), path)
    assert ("a later search has changed the ids" in notice, labels) == (True, {})
    with pytest.raises(InputError, match="a later search has changed the ids"):
        in_training(path, result)


def test_interference_among_its_fainter_pulses_does_not_condemn_a_candidate(result, review, tmp_path):
    page, path = review(result.folder), tmp_path / "labels.csv"
    for rows, label in {"150,rfi": "unsure", "100.123,source\n150,rfi": "source", "100.123,rfi": "rfi"}.items():
        path.write_text(f"time,label\n{rows}\n")
        assert on_page(page, path)[1] == {(None, 1): label}


def test_both_take_a_surveys_tables_and_its_pointings(review, tmp_path):
    survey = sps.search(write_survey(tmp_path / "in"), tmp_path / "nights", **OPTIONS)
    words = {2: "source", 3: "rfi"}
    candidates, pulses = survey.folder / "candidates.csv", survey.folder / "pulses.csv"
    sources = survey.candidates[1:3][["pointing", "local_id"]].tolist()
    files = {
        "candidates": saved(labelled(candidates, "id", words)),
        "pulses": saved(labelled(pulses, "candidate", words)),
        "ids": saved(labelled(candidates, "id", words, ["id", "n_pulses"])),
        "ids of pulses": saved(labelled(pulses, "candidate", words, ["id", "candidate"])),
        "local ids": saved([["result", "candidate", "label"], [*sources[0], "source"], [*sources[1], "rfi"]]),
    }
    check(review(survey.folder), survey, tmp_path, files, dict(zip(sources, ["source", "rfi"], strict=True)))
    # A pointing's page takes only its share of the survey's table.
    assert on_page(review(survey.folder / sources[1][0]), tmp_path / "candidates.csv")[1] == {sources[1]: "rfi"}

"""Untidy files give the clean file's events, or a message that names the cause."""

import re

import pytest
from event_files import HEADER, ROWS, distinct, expected, presto_text, read_one

from sps.errors import InputError


def separated(text, mark, header="DM{0}Sigma{0}Time (s){0}Sample{0}Downfact"):
    first, *rows = text.splitlines()
    header += "{0}Sampling (s)" * ("Sampling" in first)
    return "\n".join([header.format(mark), *(mark.join(row.split()) for row in rows)]) + "\n"


def body(text):
    return text.partition("\n")[2]


CHANGES = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "marks in a joined file": lambda text: 2 * body(text).encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1 title": lambda text: f"Nançay, 12 février\n\n{text}".encode("latin-1"),
    "title with numbers": lambda text: f"2024 search of beam 3\n{text}",
    "hard spaces": lambda text: text.replace(" ", "\xa0"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "no header": body,
    "repeated header and rows": lambda text: 2 * text,
    "joined without a newline": lambda text: 2 * text.rstrip(),
    "bare header, repeated": lambda text: 2 * text.replace("#", "").upper(),
    "no final newline": str.rstrip,
    "end-of-file mark": lambda text: text + "\x1a",
    "decimal commas": lambda text: text.replace(".", ","),
    "CSV": lambda text: separated(text, ","),
    "CSV with spaces": lambda text: separated(text, ", ").lower(),
    "CSV without a header": lambda text: body(separated(text, ",")),
    "CSV with empty rows": lambda text: separated(text, ",").replace("\n", ",\n,,,,,\n"),
    "CSV in quotes": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', separated(text, ",")),
    "CSV with an index": lambda text: re.sub(r"(?m)^(?=\d)", "7,", "," + separated(text, ",")),
    "TSV": lambda text: separated(text, "\t"),
    "semicolons": lambda text: "sep=;\n" + separated(text, ";").replace(".", ","),
    "bars": lambda text: separated(text, "|"),
    "other order": lambda text: re.sub(r"(?m)^(.*?),(.*?),", r"\2,\1,", separated(text, ",")),
}


@pytest.mark.parametrize("six", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_an_untidy_file_gives_the_clean_files_events(tmp_path, change, six):
    loaded = read_one(tmp_path, CHANGES[change](presto_text(six=six)))
    assert (distinct(loaded), loaded.notes, loaded.beam.clustered) == (expected(), (), False)


@pytest.mark.parametrize("extra", ["LCP", "0.25"])
def test_somebodys_sixth_column_is_not_the_sample_time(tmp_path, extra):
    text = HEADER + " Remark\n" + body(presto_text()).replace("\n", f" {extra}\n")
    assert distinct(read_one(tmp_path, text)) == expected()


@pytest.mark.parametrize("six", [False, True])
def test_a_last_line_cut_anywhere_warns_and_gives_no_wrong_event(tmp_path, six):
    text = presto_text(six=six)
    start = text.rindex("\n", 0, -1) + 1
    for end in range(start + 3, len(text) - 1):
        loaded = read_one(tmp_path, text[:end])
        assert distinct(loaded) == expected(ROWS[:-1]), text[start:end]
        assert "line 7: the last line is cut short" in loaded.notes[0]


@pytest.mark.parametrize("value", ["inf", "nan", "-nan", "Infinity", "1e999", ""])
def test_an_snr_that_is_no_number_is_left_out_with_a_warning(tmp_path, value):
    text = presto_text(six=True).replace("19.06", value or "?")
    loaded = read_one(tmp_path, text if value else separated(text, ",").replace("?", ""))
    assert distinct(loaded) == expected(ROWS[:2] + ROWS[3:])
    assert "1 event whose S/N is inf or nan" in loaded.notes[0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("10.0 six 1.0 100 2", "Sigma is 'six', which is not a number"),
        ("10.0 6.0 1.0", "3 columns"),
        ("10.0 6.0 nan 100 2", "the time cannot be nan"),
        ("10.0 6.0 1e30 100 2", "the time cannot be 1e[+]30"),
        ("10.0 6.0 1.0 100 -2", "the width cannot be -2"),
        ("10.0 6.0 1.0 78.957 2", "Sample and Downfact should be whole numbers"),
        ("Segmentation fault", "DM is 'Segmentation'"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(tmp_path, line, cause):
    with pytest.raises(InputError, match=rf"obs\.singlepulse, line 8: {cause}"):
        read_one(tmp_path, presto_text() + line + "\n" + presto_text())


@pytest.mark.parametrize("content", ["<html>\n<b>Not found</b>\n</html>\n", b"\x7fELF\0\0" + bytes(range(256))])
def test_a_file_of_something_else_is_not_an_empty_beam(tmp_path, content):
    with pytest.raises(InputError, match=r"obs\.singlepulse"):
        read_one(tmp_path, content)


@pytest.mark.parametrize(
    "content", ["", HEADER, HEADER + "\n", "\n\n", "DM,SNR,time,sample,downfact\n0.0,0.0,0.0,0,0\n"]
)
def test_a_file_without_events_is_an_empty_beam(tmp_path, content):
    loaded = read_one(tmp_path, content)
    assert (len(loaded.events), loaded.notes) == (0, ())


@pytest.mark.parametrize("order", ["CSV", "CSV with an index"])
@pytest.mark.parametrize(("old", "new"), [("40700", "40 700"), ("40700", "40\xa0700"), ("10.00,7", "#DIV/0!,7")])
def test_a_cell_that_a_spreadsheet_mangled_is_not_passed_over(tmp_path, order, old, new):
    with pytest.raises(InputError, match=r"line 3: .* is not a number"):
        read_one(tmp_path, CHANGES[order](presto_text()).replace(old, new))

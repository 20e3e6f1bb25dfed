import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from astropy import units
from matplotlib.image import imread
from surveys import write_beam
from synthetic import pulse

import sps
from sps.base.tables import stacked, with_columns


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """One source in two pointings, the second of them observed first. Two beams see each of its pulses."""
    folder = tmp_path_factory.mktemp("notebook")
    for number, times in [(1, (100, 250, 300)), (2, (50,))]:
        for beam, gain in [(13, 1), (14, 0.6)]:
            pulses = [pulse(time, 30, gain * (15 + time / 20)) for time in times]
            write_beam(folder / "in", f"L10000{number}_SAP0_BEAM{beam}", *pulses, epoch=58010.0 - number)
    return sps.search(folder / "in", folder / "out", plots=False, jobs=1)


@pytest.fixture(scope="module")
def result(survey):
    return survey.pointings["L100001"]


def test_the_repr_is_one_line_of_counts(survey, result):
    assert repr(replace(result, folder=None)) == "<sps.Result: 1 candidate, 6 accepted pulses, 2 beams>"
    assert repr(survey) == f"<sps.Survey in '{survey.folder}': 1 candidate, 8 accepted pulses, 4 beams, 2 pointings>"


def test_the_html_shows_the_best_ten_and_keeps_text_as_text(survey, result):
    name = "<b>R&D</b> $1"
    many = with_columns(stacked([result.candidates] * 12), known_source=[name] * 12)
    page = ElementTree.fromstring(replace(result, candidates=many, warnings=("a < b",))._repr_html_())
    rows = [[cell.text for cell in row] for row in page.iter("tr")]
    first = dict(zip(rows[0], rows[1], strict=True))
    assert (len(rows), first["Known source"], first["DM"], first["Pulses"]) == (11, name, "30.00", "3")
    assert [item.text for item in page.iter("li")] == ["a < b"]
    assert "L100001" in survey._repr_html_()
    assert "<table" not in replace(result, candidates=many[:0])._repr_html_()


def test_a_candidates_pulses_come_once_each_and_in_order_of_time(survey, result):
    for candidate in (1, result.candidates[0], result.to_table()[0]):
        assert result.pulses_of(candidate)["time"] == pytest.approx([100, 250, 300], abs=0.01)
    assert survey.pulses_of(1)["time"] == pytest.approx([50, 100, 250, 300], abs=0.01)
    for wrong in (0, 2, "1", 1.5, result.candidates):
        with pytest.raises(sps.SpsError):
            result.pulses_of(wrong)


def test_tables_have_units_and_are_copies(survey, result):
    table = survey.to_table()
    assert table.colnames == list(survey.candidates.dtype.names)
    assert table["dm"][0].to_value(units.pc / units.cm**3) == pytest.approx(30, abs=0.01)
    assert table["dec"][0] == 20 * units.deg
    assert result.to_table(result.pulses_of(1))["width"].to_value("ms") == pytest.approx([10] * 3)
    table["dm"] *= 2
    assert survey.candidates["dm"][0] < 31
    assert len(result.to_table(result.candidates[:0])) == 0


def test_every_number_has_a_unit_or_is_known_to_have_none(survey):
    for rows in (survey.candidates, survey.pulses):
        table = survey.to_table(rows)
        bare = {name for name in table.colnames if rows.dtype[name].kind == "f" and table[name].unit is None}
        assert bare - {"redshift_low", "redshift_high"} <= {
            "snr",
            "peak_snr",
            "raw_snr",
            "score",
            "period_fap",
            "modulation",
            "band_share",
        }


def test_a_sheet_is_a_figure_that_shows_itself(survey):
    figure = sps.plot(survey, 1)
    assert any("andidate 1" in text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
    assert np.std(imread(io.BytesIO(figure._repr_png_()))) > 0.05

import json
from dataclasses import replace
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pytest
import synthetic
from conftest import ROOT
from drawn import image, letters, pages_of, panels, part, points, words
from event_files import inf_text
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from rawfiles import LOW_BAND, inject, noise, write_low_band

import sps
from sps.base.beam import Inf
from sps.base.sky import Position
from sps.base.tables import SURVEY_CANDIDATE, table_of, with_columns
from sps.io.raw.dat import TimeSeries
from sps.notices import collecting
from sps.physics import Band
from sps.report.sheets import sheet
from sps.report.sheets.beam_map import short_names
from sps.report.sheets.raw_panels import smoothed
from sps.report.sheets.scales import DmScale, thinned
from sps.report.sheets.subject import subjects_of
from sps.report.sheets.text import pulse_facts, with_error

pytestmark = pytest.mark.slow

EXAMPLE = ROOT / "data" / "example"
TRUTH = json.loads((EXAMPLE / "truth.json").read_text())


def search(events, **options):
    return sps.search(events, **{"band": (119.5, 151), "classifier": "none", "jobs": 1} | options)


def overlaps(figure):
    """Panels, by matplotlib's own measure of them, and texts that touch each other or leave the page."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    renderer = canvas.get_renderer()
    boxes = [(text.get_text(), text.get_window_extent(renderer)) for text in figure.texts if text.get_text().strip()]
    for name, axes in panels(figure).items():
        boxes.append((name, Axes.get_tightbbox(axes, renderer, for_layout_only=True)))
    touching = [(a, b) for (a, first), (b, second) in combinations(boxes, 2) if first.padded(-1).overlaps(second)]
    for name, axes in panels(figure).items():
        title = axes._left_title.get_window_extent(renderer)
        legend = [
            text for text in getattr(axes, "legend_words", ()) if text.get_window_extent(renderer).overlaps(title)
        ]
        touching += [(name, text.get_text()) for text in legend]
    return touching + [name for name, box in boxes if figure.bbox.count_contains(box.corners()) < 4]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return sps.search(EXAMPLE, tmp_path_factory.mktemp("example"), jobs=1, plots=False)


@pytest.fixture(scope="module")
def full(example):
    return pages_of(example)[0]


@pytest.fixture(scope="module")
def spoilt(tmp_path_factory):
    """A pulse among a spark and bad channels; a candidate that is not in the data; one beyond their end."""
    data = inject(noise(14), 5, 30, 0.01, 30)
    data[7000:7010] += 5
    data[:, 8:16] = 0
    data[:, 40] *= 1e6
    data[::97, 41] += 1e4
    path = write_low_band(tmp_path_factory.mktemp("spoilt") / "x.fil", data)
    pulses = (5, 30, 28), (100, 40, 15), (9, 10, 20)
    return search(synthetic.scene(*(synthetic.pulse(*pulse) for pulse in pulses)), raw=path)


def test_the_example_has_every_panel_and_nothing_overlaps(full):
    assert letters(full) == "abcdefghijklm"
    assert {"Candidate 1", "L999001_SAP0_BEAM16", "✓ Seen in the raw data"} <= set(words(full))
    assert part(full, "Period").get_text().startswith("2.147")
    assert not overlaps(full)


def test_the_stars_are_the_injected_pulses_and_the_brightest_are_numbered(full):
    axes = panels(full)["a"]
    truth = np.array([pulse["time"] for pulse in sorted(TRUTH["pulses"], key=lambda pulse: -pulse["snr"])])
    stars = points(axes, "candidate")
    assert len(stars) >= 20
    assert abs(stars[:, :1] - truth).min(axis=1).max() < 0.05
    numbered = {text.get_text(): text.xy[0] for text in axes.texts if text.get_text().isdigit()}
    assert [numbered[str(rank)] for rank in range(1, 11)] == pytest.approx(truth[:10], abs=0.05)


def test_the_histograms_add_up_to_the_candidate(full, example):
    for letter, column in (("b", "n_pulses"), ("d", "snr")):
        values, edges, _ = part(panels(full)[letter], "candidate").get_data()
        assert values.sum() == pytest.approx(example.candidates[column][0], rel=1e-4)
        assert edges[values.argmax()] < 23.4 < edges[values.argmax() + 1]


def test_the_curves_peak_and_narrow_at_the_true_dm(full):
    snr, width = points(panels(full)["h"], "snr"), points(full, "width")
    assert snr[snr[:, 1].argmax()] == pytest.approx([23.4, 33.77], abs=0.1)
    assert width[snr[:, 1].argmax(), 1] == pytest.approx(35.4, abs=0.1) == width[:, 1].min()


def test_the_residuals_are_a_small_part_of_the_period(full):
    assert 0 < abs(points(panels(full)["l"], "timed")[:, 1]).max() < 30


def test_the_beam_map_is_brightest_under_the_star_and_dark_far_from_it(full):
    axes = panels(full)["k"]
    snr, centres = part(axes, "beams").get_array().filled(0), points(axes, "beams")
    assert len(snr) == 20
    assert (snr.max(), centres[snr.argmax()]) == (pytest.approx(33.77), pytest.approx(points(axes, "home")[0]))
    distances = np.linalg.norm(centres - points(axes, "home"), axis=1)
    assert (snr[distances < 1.1] > 5).all()
    assert np.count_nonzero(snr[distances > 1.1]) == 1  # the incoherent beam
    assert axes.xaxis_inverted()


def test_a_pulse_is_central_in_every_picture_despite_bad_channels(spoilt):
    shown = panels(pages_of(spoilt)[0])
    values, time, frequency = image(shown["i"])
    assert abs(time[np.nansum(values, axis=0).argmax()]) < 4  # ms
    dead = (frequency < LOW_BAND[8] + 0.25) & (frequency > LOW_BAND[15] - 0.25)
    flagged = abs(frequency - LOW_BAND[40:42].mean()) < 0.5
    assert np.isnan(values).all(axis=1).tolist() == dead.tolist()
    assert np.nanstd(values[flagged][:, abs(time) > 30], axis=1).max() < 1.5  # scaled down to the noise
    assert np.nanmedian(abs(values[:, abs(time) > 30])) == pytest.approx(0.67, abs=0.15)  # noise of 1
    assert 3 < shown["i"].images[0].get_clim()[1] < 10

    profile, edges, _ = part(shown["g"], "profile").get_data()
    assert abs(edges[profile.argmax()]) < 7
    values, time, dm = image(shown["f"])
    row, column = np.unravel_index(np.nanargmax(values), values.shape)
    assert (dm[row], time[column]) == (pytest.approx(30, abs=0.08), pytest.approx(0, abs=10))

    values, time, frequency = image(shown["j"])
    arrival = 30 / 2.41e-4 * (frequency**-2 - 151.0**-2)
    on_sweep = abs(time - arrival[:, None]).argmin(axis=1)
    assert np.nanmean(values[np.arange(len(values)), on_sweep]) > 1.5
    assert shown["j"].images[0].get_clim()[1] < 6 < np.nanmax(values)
    guides = [line.get_xydata() for line in shown["j"].lines]
    middle = (guides[0] + guides[1]) / 2
    assert middle[:, 0] == pytest.approx(30 / 2.41e-4 * (middle[:, 1] ** -2 - 151.0**-2), abs=0.02)


def test_a_sheet_says_what_the_raw_data_lack(spoilt):
    beyond, phantom = pages_of(spoilt, 1)[0], pages_of(spoilt, 2)[0]
    assert letters(beyond) == "aeh"
    assert "outside the raw data" in part(beyond, "footnote").get_text()
    assert "✗ Absent from the raw data" in words(phantom)
    assert part(panels(phantom)["g"], "profile").get_data()[0].max() < 4.5


def test_each_page_has_the_next_brightest_pulse():
    pulses = [synthetic.pulse(time, 30, snr) for time, snr in ((50, 12), (150, 30), (333, 20))]
    figures = pages_of(search(synthetic.scene(*pulses)), n_pages=5)
    assert [part(figure, "Time").get_text() for figure in figures] == ["150.0000 s", "333.0000 s", "50.0000 s"]
    assert [points(figure, "snr")[:, 1].max().round() for figure in figures] == [30, 20, 12]


def test_a_lone_burst_gives_its_room_to_the_waterfall_or_else_to_its_events(spoilt):
    for row, expected, largest in ((0, "aefghijm", "i"), (1, "aeh", "e")):
        (figure,) = pages_of(spoilt, row)
        assert not overlaps(figure)
        areas = {name: axes.get_position().size.prod() for name, axes in panels(figure).items()}
        assert (letters(figure), max(areas, key=areas.get)) == (expected, largest)
        assert areas[largest] > 0.15


def with_values(result, **columns):
    return replace(result, candidates=with_columns(result.candidates, **columns))


def test_sums_and_scores_are_named_for_what_they_are(full, example):
    candidate = example.candidates[0]
    shown = [float(part(full, label).get_text().split(",")[0]) for label in ("Summed S/N", "Peak S/N", "Significance")]
    assert shown == pytest.approx([candidate[name] for name in ("snr", "peak_snr", "score")], abs=0.06)
    assert 0.5 < float(part(full, "Pulse score").get_text()) <= 1
    assert "Score" not in words(full)


def test_a_sheet_says_if_a_source_is_known_or_beyond_the_galaxy():
    result = search(synthetic.scene(synthetic.pulse(100, 55, 20)))
    unasked = replace(with_values(result, beam_radius=1.5), settings=replace(result.settings, catalogue=None))
    assert part(pages_of(unasked)[0], "Catalogue").get_text().startswith("None was consulted")

    match = {"known_source": ["B1"], "known_dm": 55.25, "known_period": 0.714, "known_separation": 0.05}
    (known,) = pages_of(with_values(result, gl=10.5, gb=-3, dm_galaxy=40, **match))
    assert part(known, "Catalogue").get_text() == "B1: DM 55.25 pc cm⁻³, period 0.714 s, 3.0\N{PRIME} away"
    assert part(known, "Galaxy").get_text().startswith("l = 10.50°, b = -3.00°. The Galaxy's DM reaches 40.0")
    assert not any("excess" in text for text in words(known))

    (new,) = pages_of(with_values(result, dm_galaxy=2, beam_radius=1.5, nearest_known=["B2 (DM 54, 2.1 deg); " * 30]))
    assert "radius 1.5°" in part(new, "Catalogue").get_text()
    assert "B2 (DM 54, 2.1 deg)" in part(new, "Catalogue").get_text()
    assert "DM excess 53" in words(new)
    assert not overlaps(new)


def test_the_error_ellipse_reaches_the_beams_that_it_reaches_on_the_sky(example):
    from astropy.coordinates import SkyCoord

    names = [f"L999001_SAP0_BEAM{number}" for number in (16, 13, 15)]
    home, other, third = (SkyCoord(*example.store.summary(name).beam.inf.position, unit="deg") for name in names)
    ellipse = {"fit_major": home.separation(other).deg, "fit_minor": 0.01, "fit_angle": home.position_angle(other).deg}
    axes = panels(pages_of(with_values(example, fit_ra=home.ra.deg, fit_dec=home.dec.deg, **ellipse))[0])["k"]
    centres = points(axes, "beams")[[example.beams.index(name) for name in names]]
    assert points(axes, "fit")[0] == pytest.approx(centres[0], abs=0.02)
    assert points(axes, "error 1")[0] == pytest.approx(centres[1], abs=0.02)
    across = np.linalg.norm(points(axes, "error 2") - centres[0], axis=1).min()
    assert across == pytest.approx(0.02 / home.separation(third).deg, rel=0.1)


def test_in_a_survey_a_sheet_has_the_surveys_number_period_and_sightings():
    result = search(synthetic.scene(synthetic.pulse(100, 30, 20)))
    linked = {"period": 1.25, "period_error": 0.01, "period_fap": 1e-4, "evidence": "period"}
    linked |= {"pointing": "day1", "n_pointings": 6, "also_in": "day 2:3 day1:4 12:30:5 day 2:9 ..."}
    (subject,) = subjects_of(result, result.candidates, 1, in_survey=table_of(SURVEY_CANDIDATE, 1, id=17, **linked))
    text = "\n".join(words(next(sheet.pages(subject, 1))))
    assert all(expected in text for expected in ("Candidate 17", "1.250 ± 0.010 s", "period"))
    assert "Seen best in pointing day1, and also in day 2, 12:30, 3 more." in text
    assert "Candidate 1\n" not in text


@pytest.mark.parametrize(
    ("lit", "raw_share", "said"),
    [
        ((119, 151), np.nan, "the whole band"),
        ((119, 140), 0.5, "about 119 to 140 MHz"),
        ((119, 140), 0.9, None),
        ((np.nan, np.nan), np.nan, None),
    ],
)
def test_a_lit_band_claims_only_whole_mhz_and_yields_to_the_raw_data(example, lit, raw_share, said):
    (subject,) = subjects_of(example, with_columns(example.candidates, freq_low=np.nan), 1)
    pulses = with_columns(subject.pulses, freq_low=lit[0], freq_high=lit[1], band_share=raw_share)
    assert dict(pulse_facts(replace(subject, pulses=pulses), 0)).get("Lit band") == said


def test_names_are_text_and_the_users_style_is_neither_used_nor_changed():
    name = "$\\frac{a$ 脈\n" + "W" * 300
    result = search({name: synthetic.scene(synthetic.pulse(100, 30, 20))})
    result = replace(result, candidates=with_columns(result.candidates, known_source=["$J_{1$"]))
    with mpl.rc_context({"text.color": "white", "axes.formatter.use_mathtext": True}):
        before = dict(mpl.rcParams)
        (figure,) = pages_of(result)
        assert not overlaps(figure)
        assert dict(mpl.rcParams) == before
    assert {"Known: $J_{1$", "$\\frac{a$ \\u8108\\nW…" + "W" * 20} <= set(words(figure))
    assert not any(text.get_color() == "white" for text in figure.findobj(Text) if text.get_text())
    assert letters(figure) == "aeh"
    assert "--raw" in part(figure, "footnote").get_text()


@pytest.mark.filterwarnings("ignore:no band is known")
def test_clustered_rows_are_set_beside_those_of_other_beams(tmp_path):
    rows = [(1, 100, 500, 30), (2, 100.001, 502, 12), (2, 40, 90, 7), (3, 100.3, 900, 7), (1, 7, 60, 8)]
    text = "".join(f"{beam},{time},{dm},{snr},0.004\n" for beam, time, dm, snr in rows)
    (tmp_path / "rows.csv").write_text("beam,time,dm,snr,width (s)\n" + text)
    (figure,) = pages_of(sps.search(tmp_path / "rows.csv", jobs=1))
    assert letters(figure) == "aehk"
    assert points(panels(figure)["e"], "beams")[:, 1].tolist() == [502, 900]
    assert [bar[1].tolist() for bar in part(panels(figure)["k"], "beams").get_segments()] == [[0, 30], [1, 12]]
    assert not overlaps(figure)


@pytest.mark.filterwarnings("ignore:no band is known")
def test_one_row_alone_still_makes_a_sheet(tmp_path):
    (tmp_path / "row.csv").write_text("time,dm,snr,width (s)\n3,500,30,0.004\n")
    (figure,) = pages_of(sps.search(tmp_path / "row.csv", jobs=1))
    assert letters(figure) == "ae"
    assert points(panels(figure)["a"], "candidate").tolist() == [[3, 500]]


def test_a_presto_time_series_gives_the_profile(tmp_path):
    synthetic.write_singlepulse(tmp_path / "obs.singlepulse", synthetic.scene(synthetic.pulse(10, 30, 20)))
    (tmp_path / "obs_DM30.00.inf").write_text(inf_text("obs_DM30.00", dm=30))
    series = np.random.default_rng(0).normal(500, 10, 40_000)
    series[round(9.995 / 0.00049152) : round(10.005 / 0.00049152)] += 45
    series.astype("<f4").tofile(tmp_path / "obs_DM30.00.dat")
    (figure,) = pages_of(search(tmp_path / "obs.singlepulse", band=None))
    assert letters(figure) == "aegh"
    values, edges, _ = part(figure, "profile").get_data()
    assert (values.max(), edges[values.argmax()]) == (pytest.approx(11, abs=3), pytest.approx(-1.5, abs=5))


@pytest.mark.parametrize(
    ("searched", "beside", "is_same"),
    [
        ({}, {"epoch": 60001.25}, False),
        ({}, {"epoch": 60000.25 + 30 / 86400}, False),
        ({}, {"position": Position(80, 21)}, False),
        ({}, {"epoch": 60000.25 + 400 / 86400, "barycentred": True}, True),
        ({"barycentred": True}, {"epoch": 60000.25 - 5.45 / 86400, "barycentred": True, "dm": 30}, True),
        ({"epoch": None, "position": None}, {}, True),
    ],
)
def test_a_time_series_of_another_observation_is_not_drawn(tmp_path, monkeypatch, searched, beside, is_same):
    result = search(synthetic.pulse(10, 30, 20))
    inf = Inf(epoch=60000.25, position=Position(80, 20), dm=0.0, band=Band(119.5, 151))
    (summary,) = result.store.summaries
    summary = replace(summary, beam=replace(summary.beam, inf=replace(inf, **searched)))
    result = replace(result, store=replace(result.store, summaries=(summary,)))
    series = TimeSeries(tmp_path / "obs_DM30.00.dat", replace(inf, **beside), 0.001, 20_000)
    monkeypatch.setattr("sps.report.sheets.subject.find_series", lambda *_: series)
    with collecting() as warnings:
        (subject,) = subjects_of(result, result.candidates, 1)
    assert subject.series == (series if is_same else None,)
    assert ["another observation" in warning.text for warning in warnings] == [True] * (not is_same)


@pytest.mark.parametrize("name", ["28.fil", "28.fits"])
def test_frb_180417_is_plain_and_central(shared, name):
    folder = shared / "real" / "askap"
    (figure,) = pages_of(sps.search(folder / "events.tgz", raw=folder / name, jobs=1))
    values, time, _ = image(panels(figure)["i"])
    total = np.nansum(values, axis=0) / np.sqrt(len(values))
    assert abs(time[total.argmax()]) < 1.3  # ms: one sample
    assert total.max() > 13
    assert float(part(figure, "Raw S/N").get_text()) == pytest.approx(16, abs=1.5)


def test_a_million_points_become_the_brightest_of_each_cell():
    x, y, snr = np.random.default_rng(0).random((3, 1_000_000))
    rows = thinned(x, y, (10, 20), snr)
    assert len(rows) == 200
    corner = (x < 1 / 20) & (y < 1 / 10)
    assert snr[rows[0]] == snr[corner].max()


@pytest.mark.parametrize(("low", "high"), [(0, 546), (45, 69), (7, 7), (0, 0), (-20, 5000)])
def test_a_dm_axis_holds_its_range_and_keeps_a_source_in_one_bin(low, high):
    scale, dm = DmScale.covering(low, high), (low + high) / 2
    assert 0 < scale.place(low) <= scale.place(high) < 1
    edges = scale.place(scale.bin_edges(48, dm))
    assert edges[0] <= 0 < 1 <= edges[-1] + 1 / 48
    assert abs(edges - scale.place(dm)).min() == pytest.approx(0.5 / 48)


@pytest.mark.parametrize("n_bins", [1, 2, 3, 4.4])
def test_smoothing_keeps_the_noise_at_one_and_a_pulse_in_place(n_bins):
    assert smoothed(np.random.default_rng(0).normal(size=(200, 100)), n_bins).std() == pytest.approx(1, abs=0.03)
    spike = smoothed(np.eye(21)[10:11], n_bins)[0]
    assert spike.tolist() == spike[::-1].tolist()


def test_beams_go_by_their_numbers():
    assert short_names(("L1_SAP0_BEAM12", "L1_SAP0_BEAM13")) == ["12", "13"]
    assert short_names(("obs_b001_v2", "obs_b011_v2", "obs_b000_v2")) == ["1", "11", "0"]


def test_a_value_has_as_many_digits_as_its_error_warrants():
    assert with_error(56.7712, 0.0163, "pc") == "56.771 ± 0.016 pc"
    assert with_error(1.83227761, 8.1e-6, "s") == "1.8322776(81) s"
    assert with_error(np.nan, np.nan, "s") == ""

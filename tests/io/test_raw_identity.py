"""A raw file is known by its header and samples, and a mask that a user names must be of the data."""

import numpy as np
import pytest
from rawfiles import write_breakthrough, write_filterbank, write_lofar, write_mask, write_psrfits

from sps.errors import InputError
from sps.io.raw.fingerprint import fingerprint_of, recording_in, still_holds
from sps.io.raw.observation import check_mask, open_raw

WRITERS = {
    "filterbank": lambda path, values: write_filterbank(path, values, 8),
    "1 bit": lambda path, values: write_filterbank(path, values % 2, 1),
    "psrfits": lambda path, values: write_psrfits(path, values.reshape(-1, 100, 1, 16)),
    "lofar": write_lofar,
    "breakthrough": lambda path, values: write_breakthrough(path, values[:, None]),
}


def night(seed, n_zeros=0):
    values = np.random.default_rng(seed).integers(90, 110, (n_zeros + 30_000, 16))
    values[:n_zeros] = 0
    return values


@pytest.mark.parametrize("n_zeros", [0, 12_000])
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_fingerprint_outlasts_renaming_and_growth_and_tells_nights_apart(tmp_path, write, n_zeros):
    begun = fingerprint_of(write(tmp_path / "a", night(0, n_zeros)[: n_zeros + 1000]))
    grown = write(tmp_path / "b", night(0, n_zeros))
    assert still_holds(grown, begun)
    assert recording_in(fingerprint_of(grown)) == recording_in(begun)
    assert not still_holds(write(tmp_path / "a", night(1, n_zeros)[: n_zeros + 1000]), begun)
    edited = night(0, n_zeros)
    edited[n_zeros + 900] = edited[n_zeros + 901]
    assert not still_holds(write(tmp_path / "b", edited), begun)


@pytest.mark.parametrize("keys", [{"tstart": 58001.0}, {"fch1": 1400.0}, {"tsamp": 2e-3}, {"src_raj": 1e4}], ids=str)
def test_another_header_gives_another_fingerprint(tmp_path, keys):
    usual = fingerprint_of(write_filterbank(tmp_path / "a.fil", night(0), 8))
    assert fingerprint_of(write_filterbank(tmp_path / "a.fil", night(0), 8, **keys)) != usual


@pytest.mark.parametrize(("stated", "dm"), [(557.0, 557), (0.0, 0), (-1.0, 0), (1e300, 0)])
def test_the_dms_that_a_recorder_removed_are_read(tmp_path, stated, dm):
    header = open_raw(write_filterbank(tmp_path / "a.fil", np.ones((4, 16)), refdm=stated)).header
    assert (header.reference_dm, header.coherent_dm) == (dm, 0)
    header = open_raw(write_psrfits(tmp_path / "a.sf", np.ones((2, 4, 1, 16)), primary={"CHAN_DM": stated})).header
    assert (header.reference_dm, header.coherent_dm) == (0, dm)


def test_a_named_mask_must_exist_and_fit_one_recording(tmp_path):
    fitting = [write_filterbank(tmp_path / "a.fil", np.ones((10, 16)))]
    other = [write_filterbank(tmp_path / "b.fil", np.ones((10, 8)))]
    mask = str(write_mask(tmp_path / "a.mask", 16, 1440.0, 10, [[1]]))
    check_mask(mask, [other, [tmp_path / "gone.fil"], fitting])
    check_mask("none", [other])
    with pytest.raises(InputError, match=r"a\.mask: its channels are not those of b\.fil"):
        check_mask(mask, [other])
    with pytest.raises(InputError, match=r"a\.mass: No such file"):
        check_mask(str(tmp_path / "a.mass"))

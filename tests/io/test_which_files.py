"""Which files are events, and which are one beam, where only their content can tell."""

import pytest
from event_files import DT, inf_text, presto_text, read, tarball, write

from sps.errors import InputError

LIST = "dm,snr,time (s),width_ms\n500,40,15,2\n"
YOUR = "file,snr,stime,width,dm,label,chan_mask_path,num_files\n/data/a.fil,20,3.0,0,300,0,,1\n"
PULSES = "id,beam,candidate,time,dm,snr,width (s),n_events,raw_time,mine\n1,b,1,3,300,20,0.01,9,,yes\n"
DMS = [8.0, 9.0, 10.0, 11.0, 12.0, 13.0, 14.0]


def packed_or_not(folder, files, packed):
    return read(write(folder, {"all.tgz": tarball(files)} if packed else files))


@pytest.mark.parametrize("packed", [False, True])
def test_a_list_is_read_and_results_and_exports_are_not_whatever_their_names(tmp_path, packed):
    files = {"a/candidates.csv": LIST, "out/your.csv": YOUR, "for_fetch.txt": YOUR, "pulses (copy).csv": PULSES}
    assert [loaded.events["dm"].tolist() for loaded in packed_or_not(tmp_path, files, packed)] == [[500]]


def test_a_named_result_is_searched_but_a_named_table_for_your_is_refused(tmp_path):
    write(tmp_path, {"your.csv": YOUR, "pulses.csv": PULSES})
    assert read(tmp_path / "pulses.csv")[0].events["dm"].tolist() == [300]
    with pytest.raises(InputError, match="your_candmaker"):
        read(tmp_path / "your.csv")


def trial(dm):
    return presto_text([(dm, 7, 40700, 20, DT)] * (dm != 9))


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("pattern", ["obs_{dm:.2f}", "obs{dm:.0f}", "{dm:.1f}_obs", "{dm:.2f}/obs", "obs_{n:04d}"])
def test_trials_are_one_beam_if_a_bare_number_is_their_dm_or_counts_them(tmp_path, pattern, packed):
    files = {pattern.format(dm=dm, n=n) + ".singlepulse": trial(dm) for n, dm in enumerate(DMS)}
    (loaded,) = packed_or_not(tmp_path, files | {"obs.inf": inf_text()}, packed)
    assert (loaded.beam.name, len(loaded.events), loaded.beam.inf.epoch) == ("obs", 6, 57100.75)


def test_each_beams_trials_stay_its_own(tmp_path):
    write(tmp_path, {f"beam{beam}_{dm}.singlepulse": trial(dm) for beam in (1, 2) for dm in DMS})
    assert [(loaded.beam.name, len(loaded.events)) for loaded in read(tmp_path)] == [("beam1", 6), ("beam2", 6)]


@pytest.mark.parametrize("dms", [[10] * 7, [26.7, 56.7, 71]])
def test_beams_that_were_each_searched_at_one_dm_stay_apart(tmp_path, dms):
    write(tmp_path, {f"beam{7 + n}.singlepulse": trial(dm) for n, dm in enumerate(dms)})
    assert len(read(tmp_path)) == len(dms)


def test_a_damaged_trial_costs_its_beam_and_is_not_left_out_in_silence(tmp_path):
    write(tmp_path, {f"obs_{dm}.singlepulse": trial(dm) for dm in DMS} | {"obs_15.0.singlepulse": b"\0\1" * 99})
    with pytest.raises(InputError, match=r"obs_15\.0"):
        read(tmp_path)


@pytest.mark.parametrize("name", ["b", "c"])
def test_a_tar_header_that_became_zeros_is_not_taken_for_the_end(tmp_path, name):
    data = bytearray(tarball({f"{each}.singlepulse": presto_text() for each in "abc"}, "w", format=1))
    start = data.index(f"{name}.singlepulse".encode())
    data[start : start + 512] = bytes(512)
    write(tmp_path, {"all.tar": bytes(data)})
    if name == "b":
        with pytest.raises(InputError, match="replaced by zeros"):
            read(tmp_path)
    else:  # nothing shows whether what follows was a file
        assert "follow the end" in read(tmp_path)[0].notes[0]


def test_a_file_that_a_crash_left_with_zeros_at_its_end_gets_a_warning(tmp_path):
    (loaded,) = read(write(tmp_path, {"a.singlepulse": presto_text() + "\0" * 500}))
    assert (len(loaded.events), "ends in zeros" in loaded.notes[0]) == (6, True)


@pytest.mark.parametrize("header", [True, False])
def test_events_before_the_start_of_the_data_are_read_and_tell_the_sample_time(tmp_path, header):
    text = presto_text([(562, 14, -12800, 4, DT), (563, 9, -12900, 8, DT)]).split("\n", not header)[-1]
    (loaded,) = read(write(tmp_path, {"events.txt": text}))
    assert loaded.events["time"].tolist() == pytest.approx([-12800 * DT, -12900 * DT])
    assert loaded.events["width"].tolist() == pytest.approx([4 * DT, 8 * DT])

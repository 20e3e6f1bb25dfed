import numpy as np
import pytest

from sps.errors import InputError
from sps.io.files.arff import write_arff
from sps.train.feature_table import read_feature_table

ARFF = (
    "% pulses\n@RELATION 'a b'\n@attribute 'S/N' REAL\n@attribute dm numeric\n@attribute kind {rfi, 'pulsar'}\n@data\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, names=None):
        (tmp_path / "table").write_text(text)
        return read_feature_table(tmp_path / "table", names)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "S/N,dm,label\n1.5,2,source\n9,9,unsure\n0,-4,RFI\n",
        "My pulses\n\nid;Class;S/N;dm\n7;Pulsar;1,5;2\n8;;;\n9;non-pulsar;0;-4\n",
        ",S/N,dm,target_class\n0,1.5,2,1.0\n1,nan,9,?\n2,0,-4,0.0\n",
        "1.5,2,1\r9,9,?\r0,-4,0",
        "# no header\n1.5  2 1.000e+00\n9 9 nan\n0 -4 0.000e+00\n",
        ARFF + "1.5, 2, 'pulsar' % bright\n?,9,?\n\n0,-4,rfi\n",
        ARFF + "{0 1.5, 1 2, 2 pulsar}\n{2 ?}\n{1 -4}\n",
    ],
)
def test_tables_are_read_as_people_write_them(read, text):
    table = read(text)
    assert (table.features.tolist(), table.labels.tolist(), table.skipped) == ([[1.5, 2], [0, -4]], [True, False], 1)
    assert table.names in [("S/N", "dm"), ("feature1", "feature2")]


def test_a_models_features_are_picked_by_name(read):
    assert read("DM,remark,peak_snr,label\n1,odd,2,1\n", ["peak_snr", "dm"]).features.tolist() == [[2, 1]]
    with pytest.raises(InputError, match="no columns are named width"):
        read("dm,label\n1,1\n", ["width"])
    with pytest.raises(InputError, match="2 features, where the model has 1"):
        read("1,2,1\n", ["width"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,Peak_SNR,label\n1,2,1\n1,NaN,0\n", "table, line 3: column Peak_SNR is 'NaN'"),
        ("a,b,label\n,2,1\n", "line 2: column a is ''"),
        ("1,2,1\n\n1,inf,0\n", "line 3: column feature2 is 'inf'"),
        ("nan,2,1\n", "line 1: column feature1 is"),
        ("1,2,1\n1,2,3,0\n", "line 2: 4 cells"),
        ("1,2,1\n1,0\n", "line 2: the row ends before its label"),
        ("a,label\n1,0.5\n", "line 2: the label '0.5'"),
        ("a,label\n1,10\n", "line 2: the label '10'"),
        ("a,a,label\n1,2,1\n", "name of its own"),
        ("a,b\n1,0\n", "label or class"),
        ("a,label\n1,?\n", "no row is labelled"),
        ("", "needs a header"),
        (ARFF + "1,?,rfi\n", "line 7: column dm is '\\?'"),
        (ARFF + "1,rfi\n", "line 7: 2 values for 3"),
        (ARFF + "{5 1}\n", "line 7: a sparse instance"),
        (ARFF + "1,2,rfi,{3}\n", "weights"),
        (ARFF.removesuffix("@data\n"), "no @data"),
    ],
)
def test_a_fault_is_named_with_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_written_arff_reads_back_exactly(tmp_path):
    names, rows = ("it's {odd}, 5%\n\\", "dm"), np.array([[0.1, 1e-30], [np.nan, 2], [1 / 3, -7e22]])
    write_arff(tmp_path / "out.arff", names, rows, [True, None, False])
    table = read_feature_table(tmp_path / "out.arff")
    assert (table.names, table.labels.tolist(), table.skipped) == (names, [True, False], 1)
    np.testing.assert_array_equal(table.features, rows[::2])


def test_scipy_reads_written_arff(tmp_path):
    arff = pytest.importorskip("scipy.io.arff")
    write_arff(tmp_path / "out.arff", ["peak snr"], np.array([[0.1], [np.inf]], np.float32), [True, None])
    data, _ = arff.loadarff(tmp_path / "out.arff")
    np.testing.assert_array_equal(data["peak snr"], [0.1, np.nan])
    assert data["class"].tolist() == [b"1", b"?"]

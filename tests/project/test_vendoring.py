import runpy
from pathlib import Path

import pytest

BUILD = runpy.run_path(str(Path(__file__).parents[2] / "vendor_multiflow.py"))


def test_a_named_wheel_with_another_hash_stops_the_build(tmp_path, monkeypatch):
    (tmp_path / "other.whl").write_text("other")
    monkeypatch.setenv("SPS_MULTIFLOW_WHEEL", str(tmp_path / "other.whl"))
    with pytest.raises(SystemExit, match="SHA-256"):
        BUILD["vendor"](tmp_path / "vendor")
    assert not (tmp_path / "vendor").exists()


def test_an_offline_build_warns_and_goes_on(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("SPS_MULTIFLOW_WHEEL", raising=False)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    BUILD["vendor"](tmp_path / "vendor")
    assert "training will not" in capsys.readouterr().err
    assert not (tmp_path / "vendor").exists()


def test_only_what_the_tree_imports_is_taken():
    sources = {
        "skmultiflow/__init__.py": "from . import data",
        "skmultiflow/trees/__init__.py": "",
        "skmultiflow/trees/hoeffding_tree.py": "import numpy\nfrom skmultiflow.utils import used",
        "skmultiflow/utils/__init__.py": "from .light import used\nfrom .heavy import unused",
        "skmultiflow/utils/light.py": "used = 1",
        "skmultiflow/utils/heavy.py": "import sklearn",
    }
    taken = BUILD["needed_modules"](sources)
    assert sources.keys() - taken.keys() == {"skmultiflow/utils/heavy.py"}
    assert taken["skmultiflow/__init__.py"] == ""
    assert taken["skmultiflow/utils/__init__.py"] == "from .light import used\n"

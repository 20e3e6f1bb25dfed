import importlib
import os
import pkgutil
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

import sps
from sps.workers.process import keep_freed_memory

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The Galaxy's model takes seconds to load in each process, so only its own tests use it.
os.environ["SPS_NO_GALAXY"] = "1"

keep_freed_memory()  # as the command does, which spares the tests many page faults

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def _imported():
    """Commands import lazily. A module that was first imported while a function was patched would keep the stand-in."""
    for module in pkgutil.walk_packages(sps.__path__, "sps."):
        if not module.name.startswith(("sps._", "sps.workers")):
            importlib.import_module(module.name)


@pytest.fixture(scope="session")
def shared():
    """The folder of real and reference data, which is not part of the project."""
    folder = Path(os.environ.get("SPS_SHARED", ROOT.parent / "shared"))
    if not (folder / "real").is_dir():
        pytest.skip("no reference data: set SPS_SHARED to their folder")
    return folder


@pytest.fixture(scope="module")
def chromium():
    """Playwright's own browser, or else the system's. It goes with each module, before anything forks."""
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        names = (driver.chromium.executable_path, "chromium", "chromium-browser", "google-chrome")
        if not (path := next(filter(None, map(shutil.which, names)), None)):
            pytest.skip("no Chromium: install it, or run `playwright install chromium`")
        browser = driver.chromium.launch(executable_path=path)
        yield browser
        browser.close()


@pytest.fixture
def review(chromium):
    """Opens a result's review page, in a new tab of one fresh profile. A script error or a request fails the test."""
    context, faults = chromium.new_context(viewport={"width": 1366, "height": 680}, offline=True), []
    context.set_default_timeout(20_000)
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda request: request.url.startswith(("file:", "blob:")) or faults.append(request.url))

    def open_page(folder):
        page = context.new_page()
        page.goto((Path(folder).resolve() / "index.html").as_uri())
        return page

    yield open_page
    context.close()
    assert not faults


def download_labels(page, path):
    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(path)
    return path

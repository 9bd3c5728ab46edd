import warnings

import pytest

from diisjax import InputWarning


@pytest.fixture(autouse=True)
def no_other_warning():
    """A remedy that leaves a warning has not worked."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        yield


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path

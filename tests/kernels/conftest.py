import pytest

from mpecblp.kernels import library


@pytest.fixture(scope="session")
def kernel_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(autouse=True)
def compiler(kernel_cache, monkeypatch):
    if library.compiler() is None:
        pytest.skip("there is no C compiler")
    monkeypatch.setenv("MPECBLP_CACHE", str(kernel_cache))

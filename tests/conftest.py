import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side
os.environ.setdefault("MPECBLP_KERNELS", "numpy")  # tests/kernels asks for the others

import pytest
from support import nevo_model


@pytest.fixture(scope="session")
def nevo():
    return nevo_model()


@pytest.fixture(scope="session")
def nevo_fit(nevo):
    return nevo.fit(steps=1, method="nfxp")

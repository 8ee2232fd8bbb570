import gc
import os
from functools import partial

import pytest
import torch

from tests.emulation import DrawnOnTheCpu

# The tests run in parallel, so each takes one thread, and so does any process that it starts.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True, scope="module")
def old_objects_frozen():
    """Or the garbage collector would keep walking the millions that the imports have made."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    """Every tensor that the test makes without naming a device is made on this one."""
    if request.param == "cpu":
        yield torch.device("cpu")
        return
    with (
        torch.device("cuda"),
        DrawnOnTheCpu("cuda"),
        torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False),
    ):
        yield torch.device("cuda", torch.cuda.current_device())


@pytest.fixture(params=["default", "window", "paper"])
def make(request):
    """Builds each update; the paper's with a rate that is stable on minibatches."""
    from tests.helpers import MAKERS

    return MAKERS[request.param]


@pytest.fixture(params=[True, False], ids=["plain", "closure"])
def plain(request):
    """Both ways to call the default's `step`."""
    return request.param


@pytest.fixture
def accelerator():
    """Builds Accelerators, and afterwards clears the state that they share."""
    accelerate = pytest.importorskip("accelerate")
    yield partial(accelerate.Accelerator, cpu=True)
    accelerate.state.AcceleratorState._reset_state(True)
    accelerate.state.GradientState._reset_state()


@pytest.fixture(params=["window", "paper"])
def twice(request):
    """Builds each update that calls its closure twice."""
    from tests.helpers import MAKERS

    return MAKERS[request.param]


@pytest.fixture
def paper():
    """For what only the paper's method can show."""
    from tests.helpers import MAKERS

    return MAKERS["paper"]

import jax
import pytest

import jaxeq

jaxeq.configure(cpu_devices=2, cache=False)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

"""Making the second of the tests' two CPU devices pass for a GPU."""

import contextlib
from unittest import mock

import jax

from jaxeq.numerics import tracing


@contextlib.contextmanager
def gpu_present():
    """jaxeq finds a GPU, and takes its path for accelerators wherever it does not pick the CPU.

    JAX cannot tell that path's traces from the CPU's until a device is named, as `on_gpu` does.
    """
    cpu, gpu = jax.devices()[:2]

    def local_devices(backend=None):
        if backend == "tpu":
            raise RuntimeError("Backend 'tpu' failed to initialize")
        return [cpu if backend == "cpu" else gpu]

    def platform():
        return "cpu" if jax.config.jax_default_device is cpu else "gpu"

    with (
        mock.patch.multiple(jax, default_backend=lambda: "gpu", local_devices=local_devices),
        mock.patch.object(tracing, "platform", platform),
    ):
        yield gpu


@contextlib.contextmanager
def on_gpu():
    with gpu_present() as gpu, jax.default_device(gpu):
        yield

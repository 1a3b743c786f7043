"""The steps S1 to S5 of a turbo iteration (Zhang et al., 2016), for a loop of your own.

The functions are defined in receiver/steps.py, which describes the layout of their arrays.
"""

from jaxeq.receiver.observe import observe
from jaxeq.receiver.steps import (
    s1_initialize,
    s2_smooth,
    s3_output,
    s4_decode,
    s5_direct,
    s5_ep,
)

__all__ = ["observe", "s1_initialize", "s2_smooth", "s3_output", "s4_decode", "s5_direct", "s5_ep"]

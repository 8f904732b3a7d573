"""A batch on one CPU, with a member in each lane of the vector registers."""

from sigmajax._xla.fast.lanes.blocks import in_blocks, repay
from sigmajax._xla.fast.lanes.interpreter import inlined

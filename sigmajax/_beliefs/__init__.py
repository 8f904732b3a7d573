"""The filter's Gaussian belief, held as a covariance or as a root of one."""

from sigmajax._beliefs.belief import Belief, Noise
from sigmajax._beliefs.dense import Dense, joint_of
from sigmajax._beliefs.moments import EdgeTerms, Moments, Points
from sigmajax._beliefs.rooted import Rooted
from sigmajax._beliefs.signal import Edge, Signal

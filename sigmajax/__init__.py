from sigmajax import rules
from sigmajax._model import StateSpace
from sigmajax.inference._filter import filter, log_likelihood

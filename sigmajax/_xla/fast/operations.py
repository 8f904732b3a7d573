"""JAX's primitives by name, in the kinds that the rewrites tell apart."""

CONTROL = frozenset(
    """
    checkpoint closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call
    dynamic_slice empty2 eval_jaxpr jit platform_index remat2 scan stop_gradient while
    """.split()
)
"""These compute nothing themselves."""

VIEWS = frozenset("broadcast_in_dim reshape rev slice split squeeze transpose unstack".split())
"""These only say where to read."""

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    convert_element_type copy cos cosh cospi digamma div eq eq_to erf erf_inv erfc exp exp2 exp2m1
    expm1 floor fma fmuladd ge gt integer_pow is_finite le le_to lgamma log log1p log2 log2p1
    logistic lt lt_to max min mul ne neg not one_minus_square or polygamma polynomial pow
    reduce_precision rem round rsqrt select_n shift_right_arithmetic shift_right_logical sign sin
    sinh sinpi sqrt square sub tan tangent_only tanh tanpi xor
    """.split()
)

LOOPS = ELEMENTWISE | frozenset(
    """
    argmax argmin bitcast_convert_type concatenate dynamic_update_slice gather iota pad pvary
    reduce_and reduce_or rewritten sines stack tile zeros
    """.split()
)
"""XLA writes its own loop for these."""

SUMS = frozenset("reduce_max reduce_min reduce_prod reduce_sum".split())
"""It does for these too, but only on a small array."""

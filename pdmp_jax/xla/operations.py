"""What is known about JAX's primitives, by name."""


def names(text: str) -> frozenset[str]:
    """The words of a text."""
    return frozenset(text.split())


# Each output element is one input element, at a place fixed when tracing.
RESHAPING = names(
    "broadcast_in_dim reshape squeeze expand_dims slice transpose rev concatenate stack unstack "
    "split tile copy"
)
# Linear in all continuous inputs together.
ADDITIVE = RESHAPING | names(
    "add add_any sub neg reduce_sum cumsum pad convert_element_type reduce_window_sum real imag "
    "conj complex fft name optimization_barrier device_put sharding_constraint"
)
# Linear too, with a discrete input that picks among the continuous ones.
PICKING = names("select_n gather dynamic_slice dynamic_update_slice scatter scatter-add")
BILINEAR = names("mul dot_general conv_general_dilated")
ELEMENTWISE = names(
    "add add_any sub neg mul div pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p "
    "logistic sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc erf_inv "
    "lgamma digamma abs max min sign rem and or not xor eq ne lt le gt ge is_finite copy "
    "convert_element_type"
)
# Continuous in type, yet constant between their jumps.
STEPPING = names("sign floor ceil round")
# Not smooth, and with no rule that finds their surfaces.
UNSUPPORTED = names(
    "reduce_window_max reduce_window_min scatter-max scatter-min select_and_scatter_add "
    "select_and_gather_add nextafter reduce_precision approx_top_k"
)

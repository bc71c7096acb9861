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
    "convert_element_type log2 log2p1 exp2m1 one_minus_square sinpi cospi tanpi asinpi acospi "
    "atanpi fma fmuladd polynomial"
)
# Each output element depends on the inputs' elements at its own place.
ENTRY_BY_ENTRY = ELEMENTWISE | names(
    "select_n clamp floor ceil round nextafter stop_gradient polygamma zeta igamma igammac "
    "regularized_incomplete_beta bessel_i0e bessel_i1e shift_left shift_right_logical "
    "shift_right_arithmetic real imag conj complex reduce_precision"
)
# Finite on finite operands, short of overflow.
TOTAL = (ADDITIVE | BILINEAR) | names(
    "select_n dynamic_slice iota square abs max min clamp reduce_max reduce_min sort sign floor "
    "ceil round exp expm1 logistic tanh sin cos atan erf stop_gradient"
)
# Continuous in type, yet constant between their jumps.
STEPPING = names("sign floor ceil round")
# Smooth in their continuous inputs wherever they are finite. Nothing else is assumed to be.
SMOOTH = (ADDITIVE | PICKING | BILINEAR | ELEMENTWISE) - names(
    "atan2 abs max min sign rem and or not xor eq ne lt le gt ge is_finite scatter"
) | names(
    "reduce_prod cumprod cumlogsumexp scatter-sub scatter-mul ragged_dot_general polygamma zeta "
    "igamma igammac igamma_grad_a regularized_incomplete_beta bessel_i0e bessel_i1e cholesky "
    "cholesky_update triangular_solve tridiagonal_solve symmetric_product householder_product "
    "ormqr spsolve bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_todense "
    "bcoo_transpose bcoo_sort_indices bcoo_sum_duplicates bcoo_spdot_general bcsr_dot_general "
    "bcsr_extract bcsr_todense coo_matvec coo_matmat coo_todense csr_matvec csr_matmat csr_todense "
    "broadcast_to zeros_like stage tie reshard relayout layout_constraint pvary psum "
    "psum_invariant all_gather all_gather_invariant all_to_all ppermute reduce_scatter "
    "nonbatchable nondifferentiable_backward select_if_vmap"
)
# From whole numbers to whole numbers, so they add no jump of their own.
LOGICAL = names(
    "and or not xor reduce_and reduce_or reduce_xor shift_left shift_right_logical "
    "shift_right_arithmetic population_count clz"
)
# As smooth as the functions that they are given.
WRAPPING = names(
    "scatter reduce reduce_window linear_call composite shard_map custom_partitioning remat_opt "
    "call eval_jaxpr"
)
# Smooth on the reals, but not on the complex plane.
BRANCH_CUTS = names(
    "log log1p log2 log2p1 sqrt rsqrt cbrt pow asin acos atan asinh acosh atanh asinpi acospi "
    "atanpi"
)
# Factorisations that choose signs, pivots or an order.
PIVOTING = names("qr geqrf geqp3 lu eig eigh svd schur hessenberg tridiagonal")
# Not smooth, and with no rule that finds their surfaces.
UNSUPPORTED = names(
    "reduce_window_max reduce_window_min scatter-max scatter-min select_and_scatter_add "
    "select_and_gather_add nextafter reduce_precision approx_top_k select_and_scatter "
    "random_gamma"
)

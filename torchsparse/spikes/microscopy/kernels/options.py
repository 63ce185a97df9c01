"""How the kernels are compiled. Leaving out unused wrappers shortens their first use."""

from functools import partial

from torchsparse.core.runtime.jit import kernel

# Numba compiles a function anew for each literal integer that it is called with, so the kernels
# pass constants as np.int64.
# No kernel allocates, so none needs the reference counts of Numba's runtime.
entry = partial(kernel, fastmath=True, no_cfunc_wrapper=True, _nrt=False)
# Only other kernels may call these.
inner = partial(entry, no_cpython_wrapper=True)

"""Settings that hold while a program is traced. JAX keys its caches by them.

Making one changes every key. Were that to happen during a caller's trace, by a late import, the
caller's program would be compiled twice. So this module is imported as early as JAX is.
"""

import jax

hardware = jax.make_user_context(None)
callers_axes = jax.make_user_context(None)

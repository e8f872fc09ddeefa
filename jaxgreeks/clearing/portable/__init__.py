"""The solver in JAX, for accelerators, exported programs and installs without a compiler."""

"""The `diisjax` command. It stands outside the library so that --help need not import JAX."""

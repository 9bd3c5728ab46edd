"""The readers of data files. `diisjax.readers` names the public ones."""

"""The fixed choices of the paper, which a fit uses only where the settings ask for them."""

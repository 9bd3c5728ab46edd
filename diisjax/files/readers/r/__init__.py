"""What R saves: data frames and matrices, networks, and spatial objects."""

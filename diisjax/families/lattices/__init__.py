"""Values at sites that have neighbours: lattices, images, maps and chains."""

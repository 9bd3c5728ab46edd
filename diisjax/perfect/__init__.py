"""Independent draws from any log density on the real line, given as `z[points, d] -> [points]`."""

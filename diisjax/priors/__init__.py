"""Prior distributions, and their image on the real line."""

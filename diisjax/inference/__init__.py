"""From settings to a plan, and from a plan to fits, draws and what follows from them."""

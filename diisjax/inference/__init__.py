"""From settings to a plan, and from a plan to fits and draws."""

"""From a log density to independent draws."""

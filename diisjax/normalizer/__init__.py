"""From a model to log C and its measured error."""

"""What follows from a fit of any model: evidence, comparisons, predictions and gradients."""

"""Independent data sets that share parameters."""

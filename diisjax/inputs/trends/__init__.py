"""Trend formulas, which make the columns of a design matrix from covariates as R does."""

"""Networks whose ties are counts (Krivitsky, 2012, "Exponential-family random graph models for
valued networks").

A network y has the probability h(y) exp(coef . statistics(y)) / C(coef). The reference h is a
product over the pairs of nodes, and its log is held as one more statistic, whose coefficient is 1.
"""

"""Checks for what a round's validation cannot see. Each runs only where its danger exists.

| safeguard | danger | runs | report's figure |
|---|---|---|---|
| `step_check` | a user's step simulates another model | first | `step_error`, `frozen` |
| `far_phase` | a phase that no chain reaches outweighs the data's | each round | `degenerate` |
| `curved_ridges` | the population lags, and tail points fall off | when overdue | |
| `side_modes` | a numerator's surrogate invents a mode | each round | `uncovered` |
| `barriers` | the barrier around the design hides mass | when overdue | `uncovered` |
| `approximations` | a quadrature or an energy leaves too much out | each round | `misfit` |
| `collapse` | in a far mode, one hidden label takes all the data | last | `other_modes` |
| `prior_conflict` | a default prior decides the answer | last | a warning |
"""

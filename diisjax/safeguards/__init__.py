"""Checks for what the validation of a surrogate cannot see.

| safeguard | danger | when it runs | figure in the report |
|---|---|---|---|
| `step_check` | A user's step simulates another model. | first | `step_error`, `frozen` |
| `coverage` | The posterior has mass beyond the design. | each round, and last | `uncovered` |
| `own_risks` | Whatever a family says may go wrong with it. | each round, and last | see there |
| `prior_conflict` | A default prior decides the answer. | last | a warning |
"""

"""The part of R's language that formulas need. A formula is parsed, and never run as code."""

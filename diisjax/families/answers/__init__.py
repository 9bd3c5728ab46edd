"""Tables of answers, one respondent a row."""

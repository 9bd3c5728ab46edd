"""One type for a column of data, from the reader of a file to the model, and what uses it."""

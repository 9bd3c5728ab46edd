"""The saved format and its migrations, and the readers of data files."""

"""Files in and out: the table reader, and the saved format."""

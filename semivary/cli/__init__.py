"""The ``semivary`` command and its file reader."""

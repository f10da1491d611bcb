"""The ``semivary`` command."""

"""The selections of Li, Ke and Zhang (2015), and of Sun, Li and Zhang (2012)."""

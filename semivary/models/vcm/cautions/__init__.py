"""What a user is warned of, by topic."""

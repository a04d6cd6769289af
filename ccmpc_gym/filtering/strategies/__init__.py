"""The strategies, each of which says what stages a plan has and which attempts are made."""

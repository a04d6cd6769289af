"""Keeps the robots of a team apart, by planes between them and by plans that end at rest."""

"""Planes between the robots of a team, and plans that end at rest."""

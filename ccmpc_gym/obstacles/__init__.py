"""Forecasts and tracking."""

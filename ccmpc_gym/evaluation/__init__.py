"""Rollouts, statistics, reports and plots."""

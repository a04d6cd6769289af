"""Gymnasium environments and their rendering."""

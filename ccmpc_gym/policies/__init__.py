"""The MPC controllers, and built-in and saved policies."""

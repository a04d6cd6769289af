"""The package's version, which reports and journals are stamped with."""

__version__ = "0.3.0"

"""Saved files: their schema, netCDF, and the formats of earlier releases."""

"""Folded bridge sampling."""

"""Compiled steps that several families take."""

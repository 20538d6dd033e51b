"""Photometric losses."""

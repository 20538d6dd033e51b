"""Aligning templates with images."""

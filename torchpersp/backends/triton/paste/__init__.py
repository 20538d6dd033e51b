"""Laying patches on canvases."""

"""Learnable vertices. Everything that decides a saved module's vertices starts here."""

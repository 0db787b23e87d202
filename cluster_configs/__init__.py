"""Cluster files and scheduling templates, as package data."""

"""Turns a finished fit into tables, a summary and warnings. Some of it needs further passes."""

"""Folders and zips of photos."""

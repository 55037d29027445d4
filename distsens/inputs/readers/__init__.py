"""Reads tables, posterior draws and graphs, from files or from memory."""

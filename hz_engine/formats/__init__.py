"""Readers and writers of files: problems, networks, properties and saved sets."""

"""Closed loops, their backward and forward sets, and their verification."""

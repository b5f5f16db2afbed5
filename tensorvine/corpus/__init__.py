"""Streams of sentences from files, and reports on their progress. It knows no model."""

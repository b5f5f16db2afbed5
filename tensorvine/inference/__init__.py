"""Loads a trained model from its folder, and runs sentences through it."""

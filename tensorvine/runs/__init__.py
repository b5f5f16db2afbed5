"""Configs, batching, the training loop, model folders and corpus streaming."""

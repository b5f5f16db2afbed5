"""Searches for a PCFG's best derivation that build only part of the chart, on the CPU."""

"""`GrammarCRF`, and the checks of its arguments."""

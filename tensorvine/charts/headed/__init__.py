"""Lexicalised CKY under given dependencies (Kong, Rush and Smith, 2015)."""

"""A tagger and a labelled vine CRF on one encoder, with a tokenizer for raw text."""

"""Dynamic programs: tensors in, tensors out. They know no words and no files."""

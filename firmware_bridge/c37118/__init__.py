"""The IEEE C37.118 codec, without I/O."""

"""`labkit course`: programs of the courses that the algorithms come from."""

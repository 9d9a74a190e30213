"""The files in which networks come. Each reader of a case ends in a `Case`."""

"""What every part needs for output: safe file writes, extras, progress bars, colours."""

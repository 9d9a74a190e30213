"""What the package needs of the machine: safe file writes, optional extras, progress bars."""

"""The plants: what converters, machines and the grid do between two decisions."""

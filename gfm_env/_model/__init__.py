"""What is simulated: parameters, physical laws, limiters, zones, events and networks."""

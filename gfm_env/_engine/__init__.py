"""The compiled engine: batches of episodes, in which the rules of a task meet a plant."""

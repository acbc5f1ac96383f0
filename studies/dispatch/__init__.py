"""The `simulate` and `dispatch` studies: the agents' decisions on arrays, without a bus."""

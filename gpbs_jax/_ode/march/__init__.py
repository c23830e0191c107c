"""The march along one leg: its steps, their control, and what is read from them."""

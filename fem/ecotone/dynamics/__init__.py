"""What populations do in time: their calendar, their long run, and the fate of a rare invader."""

"""`dlra plot`: all processes gather what the figures show, and one draws them."""

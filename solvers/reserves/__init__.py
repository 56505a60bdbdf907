"""Reserve products: their offers, their rows in a program, and their awards and earnings."""

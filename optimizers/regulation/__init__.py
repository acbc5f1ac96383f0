"""How many of a fleet's vehicles to park for frequency regulation, after Janjic and Velimirovic 2015."""
